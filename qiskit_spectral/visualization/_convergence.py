"""An optimiser's progress, round by round."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.visualization._canvas import BLUE, VERMILION, AxesLike, panels


def plot_convergence(result: Any, *, reference: float | None = None, ax: AxesLike = None) -> Figure:
    """Draw the model's energy in each round of a ``SpectralOptimizer``, and the final measurement.

    Args:
        result: What ``VQE`` returned, or the optimiser's ``minimize``.
        reference: An energy to mark, such as the ground state's.
        ax: Where to draw.
    """
    found = getattr(result, "optimizer_result", result)
    if not hasattr(found, "rounds"):
        raise SpectralError(
            f"A {type(found).__name__} has no rounds to plot. Pass the result of a "
            "SpectralOptimizer, or of a VQE that used one."
        )
    energies, stds = np.reshape([(own.fun, own.std) for own in found.rounds], (-1, 2)).T
    numbers = 1 + np.arange(len(energies))
    figure, (panel,) = panels(ax, 1, (5.2, 3.4))
    panel.errorbar(numbers, energies, stds, fmt="o-", color=BLUE, markersize=4, label="model")
    panel.plot(len(numbers) + 1, found.fun, "D", color=VERMILION, label="measured at the result")
    if reference is not None:
        panel.axhline(reference, color="0.4", linestyle=":", label="reference")
    panel.set(xlabel="round", ylabel="energy")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(fontsize="small")
    return figure
