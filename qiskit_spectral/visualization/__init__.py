"""Plots. Each takes ``ax`` and returns the figure. Needs the ``visualization`` extra."""

from qiskit_spectral._errors import needs_extra

with needs_extra("visualization"):
    from qiskit_spectral.visualization._convergence import plot_convergence
    from qiskit_spectral.visualization._landscape import plot_landscape
    from qiskit_spectral.visualization._noise import plot_noise_power
    from qiskit_spectral.visualization._spectrum import plot_spectrum
    from qiskit_spectral.visualization._tiles import plot_tiles
    from qiskit_spectral.visualization._training import plot_training

__all__ = [
    "plot_convergence",
    "plot_landscape",
    "plot_noise_power",
    "plot_spectrum",
    "plot_tiles",
    "plot_training",
]
