"""A spectrum: magnitudes, phases and the support."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._display import format_frequency
from qiskit_spectral.fourier._spectrum import Spectrum
from qiskit_spectral.fourier._support import Support, as_support
from qiskit_spectral.visualization._canvas import literal, panels

_PHASES = {"cmap": "twilight_shifted", "clim": (-np.pi, np.pi)}
_MAX_BARS = 24


def plot_spectrum(
    spectrum: Spectrum, support: Support | ArrayLike | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw each coefficient, with its phase as a colour, and outline those in ``support``.

    With two parameters a coefficient is a disc, whose area is its magnitude and whose hand points
    along its phase. With one it is a stem. With more, the largest coefficients are drawn as stems.
    """
    width = len(spectrum.parameter_names)
    inside = np.zeros(len(spectrum.frequencies), dtype=bool)
    if support is not None:
        inside = as_support(support, width)._contains(spectrum.frequencies)
    figure, (ax,) = panels(ax, 1, (6.4, 4.8))
    (_discs if width == 2 else _stems)(ax, spectrum, inside)
    largest = np.abs(spectrum.coefficients).max(initial=0)
    ax.set_title(f"Largest |c| = {largest:.3g}" + "; support outlined" * (support is not None))
    _phase_wheel(ax)
    return figure


def _discs(ax: Axes, spectrum: Spectrum, inside: Array) -> None:
    frequencies, phases = spectrum.frequencies, np.angle(spectrum.coefficients)
    magnitudes = np.abs(spectrum.coefficients)
    cell = np.array([_spacing(column) for column in frequencies.T])
    radii = 0.45 * np.sqrt(magnitudes / (magnitudes.max(initial=0) or 1))[:, None] * cell
    widths, heights = 2 * radii.T
    discs = EllipseCollection(
        widths, heights, 0, units="xy", offsets=frequencies, offset_transform=ax.transData
    )
    discs.set(array=phases, edgecolor="0.2", linewidth=0.4, **_PHASES)
    tips = frequencies + radii * np.column_stack([np.cos(phases), np.sin(phases)])
    hands = np.stack([frequencies, tips], axis=1)
    shades = np.where(np.abs(phases) < np.pi / 2, "black", "white")
    squares = [Rectangle(corner, *cell) for corner in frequencies[inside] - cell / 2]
    ax.add_collection(discs)
    ax.add_collection(LineCollection(list(hands), colors=list(shades), linewidths=0.9))
    ax.add_collection(PatchCollection(squares, facecolor="none", edgecolor="black", linewidth=1.2))

    reach = np.abs(frequencies).max(axis=0, initial=0) + 0.7 * cell
    x_name, y_name = (f"frequency of {literal(name)}" for name in spectrum.parameter_names)
    ax.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]), xlabel=x_name, ylabel=y_name)
    if reach.max() / cell[reach.argmax()] < 4 * reach.min() / cell[reach.argmin()]:
        ax.set_aspect(cell[0] / cell[1])
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def _stems(ax: Axes, spectrum: Spectrum, inside: Array) -> None:
    magnitudes, names = np.abs(spectrum.coefficients), literal(", ".join(spectrum.parameter_names))
    if len(spectrum.parameter_names) == 1:
        shown, places = np.arange(len(magnitudes)), spectrum.frequencies[:, 0]
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        shown = np.argsort(-magnitudes, kind="stable")[:_MAX_BARS]
        places = np.arange(len(shown))
        labels = [format_frequency(frequency) for frequency in spectrum.frequencies[shown]]
        ax.set_xticks(places, labels, rotation=90)
    heights, marked = magnitudes[shown], inside[shown]
    ax.vlines(places, 0, heights, color="0.4", linewidth=1)
    phases = np.angle(spectrum.coefficients[shown])
    ax.scatter(places, heights, 60, phases, edgecolor="0.2", zorder=3).set(**_PHASES)
    ax.scatter(places[marked], heights[marked], 190, "none", marker="s", edgecolor="black")
    ax.set(xlabel=f"frequency of {names}", ylabel="|c|")
    ax.margins(0.07)


def _phase_wheel(ax: Axes) -> None:
    # In inches from the middle of the right edge, so that narrow axes do not squeeze it.
    edge = ScaledTranslation(1, 0.5, ax.transAxes)  # type: ignore[arg-type]
    inches = ax.figure.dpi_scale_trans + edge
    wheel = ax.inset_axes((0.4, -0.4, 0.8, 0.8), transform=inches, projection="polar")
    edges = np.linspace(-np.pi, np.pi, 121)
    wheel.pcolormesh(edges, [0.5, 1], edges[None, 1:]).set(**_PHASES)
    wheel.set_xticks(np.arange(4) * np.pi / 2, ["0", "π/2", "π", "−π/2"])
    wheel.set(yticks=[], ylim=(0, 1), xlim=(0, 2 * np.pi))
    wheel.set_title("phase", fontsize="medium")
    wheel.tick_params(pad=-2, labelsize="small")
    wheel.grid(False)


def _spacing(values: Array) -> float:
    """The size of a cell: the smallest gap, unless that would make the discs invisible."""
    gaps = np.diff(np.unique(np.append(values, 0).round(9)))
    return float(max(gaps.min(), gaps.sum() / 60)) if len(gaps) else 1.0
