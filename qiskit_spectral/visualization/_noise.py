"""Noise power across devices or depths."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.diagnostics._report import NoiseReport
from qiskit_spectral.visualization._canvas import BLUE, GREEN, VERMILION, literal, panels

_SERIES = (
    ("noise_power", "all noise", BLUE, "o"),
    ("noise_beyond", "beyond the bounds", VERMILION, "s"),
    ("shot_noise_power", "from shots alone", GREEN, "x"),
)


def plot_noise_power(reports: Mapping[Any, NoiseReport], *, ax: Axes | None = None) -> Figure:
    """Draw the noise power of several reports, with error bars.

    Keys that are numbers, such as depths, become an axis. Others, such as names, become labels.
    """
    if not reports:
        raise SpectralError("There are no reports to plot. Pass a mapping of labels to reports.")
    figure, (ax,) = panels(ax, 1, (6.4, 4.0))
    numeric = all(isinstance(key, Real) for key in reports)
    keys = sorted(reports) if numeric else list(reports)
    places = np.array(keys if numeric else range(len(keys)), dtype=float)
    for index, (name, label, color, marker) in enumerate(_SERIES):
        powers = np.array([getattr(reports[key], name) for key in keys], dtype=float)
        errors = [reports[key].stds.get(name, 0) for key in keys]
        if np.isfinite(powers).any():
            shifted, style = (places, "-") if numeric else (places + 0.08 * (index - 1), "")
            ax.errorbar(
                shifted, powers, errors, fmt=marker + style, c=color, capsize=3, label=label
            )
    if not numeric:
        ax.set_xticks(places, [literal(key) for key in keys])
        ax.set_xlim(-0.5, len(keys) - 0.5)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("power off the support")
    ax.legend()
    return figure
