"""Filtered, mitigated and ideal landscapes, with an optimiser's path."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.fourier._frequencies import as_points
from qiskit_spectral.fourier._minimum import search_range
from qiskit_spectral.results._landscape import Landscape
from qiskit_spectral.visualization._canvas import BLUE, ORANGE, VERMILION, AxesLike, literal, panels

Function = Callable[[Array], ArrayLike]

_STYLES = {"filtered": (ORANGE, "--"), "mitigated": (BLUE, "-"), "ideal": ("black", ":")}


def plot_landscape(
    landscape: Landscape,
    *,
    ideal: Function | None = None,
    path: ArrayLike | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw a landscape of one or two parameters, before and after rescaling.

    The values before are ``raw_spectrum``. They are called "filtered", since the noise off the
    support is already gone from them.

    Args:
        landscape: Drawn over its domain, or else over one period round zero.
        ideal: Takes ``(N, parameters)`` points and returns N values to compare with. A
            :class:`~qiskit_spectral.Spectrum` does.
        path: The points that an optimiser visited, in order.
        ax: With two parameters, one for each panel, or a single one for the mitigated values.
    """
    names = landscape.parameter_names
    if len(names) > 2:
        raise SpectralError(
            f"A plot shows one or two parameters, and this landscape has {len(names)}. Take a "
            "slice, with landscape(..., fixed=...)."
        )
    low, high = search_range(landscape.spectrum, landscape._ranges)
    visited = np.zeros((0, len(names))) if path is None else as_points(path, len(names))[0]
    free = np.array([name not in landscape.domain for name in names])
    low = np.where(free, np.vstack([low, visited - 0.2]).min(axis=0), low)
    high = np.where(free, np.vstack([high, visited + 0.2]).max(axis=0), high)
    ticks = np.linspace(low, high, 301 if len(names) == 1 else 81).T
    points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(names))

    functions: dict[str, Function] = {"filtered": landscape.raw_spectrum, "mitigated": landscape}
    if ideal is not None:
        functions["ideal"] = ideal
    if len(names) == 2 and isinstance(ax, Axes):
        functions = {"mitigated": landscape}
    values = {title: np.ravel(function(points)) for title, function in functions.items()}
    draw = _curves if len(names) == 1 else _maps
    return draw(landscape, ticks, values, visited, ax)


def _curves(
    landscape: Landscape, ticks: Array, values: dict[str, Array], visited: Array, ax: AxesLike
) -> Figure:
    figure, (axes,) = panels(ax, 1, (6.4, 4.0))
    for title, curve in values.items():
        color, style = _STYLES[title]
        axes.plot(ticks[0], curve, color=color, linestyle=style, label=title)
    band = 2 * landscape.stds(ticks.T)
    middle = values["mitigated"]
    axes.fill_between(ticks[0], middle - band, middle + band, color=BLUE, alpha=0.25, label="± 2σ")
    if len(visited):
        heights = landscape.spectrum(visited)
        axes.plot(visited[:, 0], heights, "o-", color=VERMILION, ms=4, lw=0.7, label="path")
    axes.set(xlabel=literal(landscape.parameter_names[0]), ylabel="expectation value")
    axes.legend()
    return figure


def _maps(
    landscape: Landscape, ticks: Array, values: dict[str, Array], visited: Array, ax: AxesLike
) -> Figure:
    figure, axes = panels(ax, len(values), (3.7, 3.3), sharey=True)
    everything = np.concatenate(list(values.values()))
    levels = MaxNLocator(28).tick_values(everything.min() - 1e-9, everything.max() + 1e-9)
    outline = [withStroke(linewidth=2.5, foreground="black")]
    for panel, (title, own) in zip(axes, values.items(), strict=True):
        filled = panel.contourf(*ticks, own.reshape(ticks.shape[1], -1), levels, cmap="cividis")
        panel.set(title=title, xlabel=literal(landscape.parameter_names[0]))
        if title == "mitigated" and len(visited):
            panel.plot(*visited.T, ".-", color="white", linewidth=1, path_effects=outline)
            panel.plot(*visited[-1], "*", color="white", markersize=13, markeredgecolor="black")
    axes[0].set_ylabel(literal(landscape.parameter_names[1]))
    figure.colorbar(filled, ax=axes, label="expectation value", format="%.3g")
    return figure
