"""Whether a grid covers whole periods, finely enough. The FFT assumes so, and cannot tell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.fourier._support import Support

# A seam counts if it is this many times rougher than anywhere else. A peak one point wide makes it
# three times rougher, and white noise passes this on fewer than 1 in 500 of the shortest axes.
_SEAM_ROUGHNESS = 6
# Nor does it count below this share of the values' range, where it does little harm.
_SMALLEST_SEAM = 0.01
# Periods are often typed to a few digits.
_HARMONIC_TOLERANCE = 1e-3
_REMEDY = "Spectrum.fit(points, values, support) takes any points."


class Grid(NamedTuple):
    """The number of points and the span of each axis."""

    shape: tuple[int, ...]
    periods: Array

    def mismatch(self, support: Support) -> str | None:
        """Say why this grid cannot hold the support's frequencies, if it cannot."""
        columns = zip(support.parameter_names, support.max_frequencies, *self, strict=True)
        for parameter, (name, limit, size, period) in enumerate(columns):
            axis = support._axis(parameter)
            sizes = np.abs([limit] if axis is None else axis)
            harmonics = sizes * period / (2 * np.pi)
            if (between := np.abs(harmonics - harmonics.round()) > _HARMONIC_TOLERANCE).any():
                return (
                    f"The grid spans {period / np.pi:.4g}π in {name}, which is no whole number of "
                    f"periods of the frequency {sizes[between].min():.6g}, so signal is taken for "
                    f"noise. {_REMEDY}"
                )
            if (needed := round(harmonics.max(initial=0))) > size // 2:
                return (
                    f"The grid has {size} points in {name} and the frequency {limit:.6g} needs "
                    f"{2 * needed + 1}, so it is taken for a lower one. Measure more points, or "
                    'use Spectrum.fit(points, values, support, prior="decay").'
                )
        return None


def seam_warning(values: Array) -> str | None:
    """Say so if the values jump or kink where an axis wraps round, and nowhere else."""
    floor = max(_SMALLEST_SEAM * np.ptp(values), 1e-9)
    for axis, size in enumerate(values.shape):
        differences = np.moveaxis(values, axis, 0).reshape(size, -1)
        for order in range(1, min(size // 3, 4)):
            # The last `order` differences of this order reach across the seam.
            differences = np.roll(differences, -1, axis=0) - differences
            roughness = np.sqrt(np.mean(differences**2, axis=1))
            if roughness[-order:].max() > max(_SEAM_ROUGHNESS * roughness[:-order].max(), floor):
                return (
                    f"The values do not join up at the ends of axis {axis}, so the grid seems to "
                    "cover part of a period, or to repeat its first point. Its spectrum then holds "
                    f"frequencies that the function lacks. {_REMEDY}"
                )
    return None
