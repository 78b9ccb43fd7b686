"""The Clifford data regression of each term."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._observables import short_label
from qiskit_spectral.results._landscape import Landscape
from qiskit_spectral.visualization._canvas import BLUE, VERMILION, AxesLike, literal, panels

_MAX_PANELS = 8


def plot_training(
    landscape: Landscape, terms: Sequence[str] | None = None, *, ax: AxesLike = None
) -> Figure:
    """Draw measured against ideal training values, and the fitted slope, in a panel per term.

    Args:
        landscape: Holds the training data.
        terms: Keys of ``landscape.training``. By default the heaviest: eight, or one per axes.
        ax: One for each term.
    """
    if terms is None:
        room = _MAX_PANELS if ax is None else np.array(ax, dtype=object).size
        terms = sorted(landscape.training, key=lambda t: -abs(landscape.terms.get(t, 1)))[:room]
    if not terms or not set(terms) <= landscape.training.keys():
        raise SpectralError(
            f"There is no training data for {list(terms)}. Choose among landscape.training."
        )
    figure, axes = panels(ax, len(terms), (2.9, 2.8))
    for panel, term in zip(axes, terms, strict=True):
        ideal, measured, slope = landscape.training[term]
        ends = 1.1 * np.abs(ideal).max() * np.array([-1, 1])
        panel.plot(ends, ends, ":", color="0.4", label="no noise")
        panel.plot(ends, slope * ends, color=VERMILION, label=f"slope {slope:.3f}")
        panel.scatter(ideal, measured, 14, BLUE, alpha=0.6, zorder=3)
        title = short_label(term) if term in landscape.terms else term
        panel.set(title=literal(title), xlabel="ideal", ylabel="measured")
        panel.legend(fontsize="small", loc="upper left")
    return figure
