"""The Clifford data regression of each term."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from qiskit.primitives import PubResult

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._observables import short_label
from qiskit_spectral.results._landscape import Landscape, Training
from qiskit_spectral.visualization._canvas import BLUE, VERMILION, AxesLike, literal, panels

_MAX_PANELS = 8


def plot_training(
    landscape: Landscape | PubResult, terms: Sequence[str] | None = None, *, ax: AxesLike = None
) -> Figure:
    """Draw measured against ideal training values, and the fitted slope, in a panel per term.

    Args:
        landscape: A landscape, or one pub's result from the point method.
        terms: Keys of ``landscape.training``, or of the result's ``metadata["training"]``. By
            default the heaviest: eight, or one per axes.
        ax: One for each term.
    """
    training = _training_of(landscape)
    if terms is None:
        terms = list(training)[: _MAX_PANELS if ax is None else np.array(ax, dtype=object).size]
    if not terms or not set(terms) <= training.keys():
        raise SpectralError(
            f"There is no training data for {list(terms)}. Choose among landscape.training, or "
            'a result\'s metadata["training"].'
        )
    figure, axes = panels(ax, len(terms), (2.9, 2.8))
    for panel, term in zip(axes, terms, strict=True):
        ideal, measured, slope = training[term]
        ends = 1.1 * np.abs(ideal).max() * np.array([-1, 1])
        panel.plot(ends, ends, ":", color="0.4", label="no noise")
        panel.plot(ends, slope * ends, color=VERMILION, label=f"slope {slope:.3f}")
        panel.scatter(ideal, measured, 14, BLUE, alpha=0.6, zorder=3)
        title = short_label(term) if set(term) <= set("IXYZ") else term
        panel.set(title=literal(title), xlabel="ideal", ylabel="measured")
        panel.legend(fontsize="small", loc="upper left")
    return figure


def _training_of(source: Landscape | PubResult) -> Mapping[str, Training]:
    """The heaviest term comes first."""
    if isinstance(source, Landscape):
        order = sorted(source.training, key=lambda term: -abs(source.terms.get(term, 1)))
        return {term: source.training[term] for term in order}
    if not isinstance(source, PubResult):
        raise TypeError(
            f"Expected a Landscape or one pub's result, such as job.result()[0], not "
            f"{type(source).__name__}."
        )
    if "training" not in source.metadata:
        raise SpectralError(
            "Only a result of the point method holds training data. After a grid or sparse "
            "method, pass estimator.landscape(circuit, observable), which costs no more shots."
        )
    return source.metadata["training"]
