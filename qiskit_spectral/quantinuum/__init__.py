"""An estimator for Quantinuum's machines and emulators. Needs the ``quantinuum`` extra."""

from qiskit_spectral._errors import needs_extra

with needs_extra("quantinuum"):
    from qiskit_spectral.quantinuum._emulator import H1_NOISE, ErrorRates
    from qiskit_spectral.quantinuum._estimator import QuantinuumEstimator

__all__ = ["H1_NOISE", "ErrorRates", "QuantinuumEstimator"]
