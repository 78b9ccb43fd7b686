"""What all plots share: their axes, their colours, and text that stays text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qiskit_spectral._errors import SpectralError

# From Okabe and Ito's palette, whose colours stay apart under colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"

AxesLike = Axes | Sequence[Axes] | None


def panels(
    ax: AxesLike, count: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """The user's axes, or new ones of ``size`` inches each, in rows of up to four."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) < count:
            raise SpectralError(f"This plot has {count} panels. Pass as many axes, or none.")
        return axes[0].get_figure(root=True), axes[:count]
    rows, columns = -(-count // 4), min(count, 4)
    inches = (size[0] * columns, size[1] * rows)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=inches, layout="constrained", squeeze=False, **sharing
    )
    for spare in grid.flat[count:]:
        spare.remove()
    if "inline" in pyplot.get_backend():
        # Or a notebook would show it twice.
        pyplot.close(figure)
    return figure, list(grid.flat[:count])


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's dollar signs as a formula."""
    return str(text).replace("$", r"\$")
