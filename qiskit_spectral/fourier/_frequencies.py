"""Arrays of frequencies, shape ``(K, d)``, compared up to rounding error."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError, finite_array

# Closer frequencies are one frequency: over a few turns they part by less than 1e-10.
TOLERANCE = 1e-11
# Looser, so that a frequency typed or printed to ten digits is still found.
LOOKUP_TOLERANCE = 1e-9
MAX_DENOMINATOR = 10_000
_CELLS_PER_CHUNK = 1 << 21


def distinct(frequencies: Array) -> tuple[Array, Array]:
    """Return the sorted distinct rows, and the index among them of each given row."""
    if frequencies.size == 0:
        return frequencies[:1], np.zeros(len(frequencies), dtype=int)
    order = np.argsort(frequencies, axis=0)
    gaps = np.diff(np.take_along_axis(frequencies, order, axis=0), axis=0, prepend=-np.inf)
    ranks = np.empty(frequencies.shape, dtype=int)
    np.put_along_axis(ranks, order, np.cumsum(gaps > TOLERANCE, axis=0), axis=0)
    # Several times faster than np.unique along an axis.
    rows = np.lexsort(ranks.T[::-1])
    is_new = np.diff(ranks[rows], axis=0, prepend=-1).any(axis=1)
    return frequencies[rows[is_new]] + 0.0, (np.cumsum(is_new) - 1)[np.argsort(rows)]


def locate(wanted: Array, among: Array, tolerance: float = LOOKUP_TOLERANCE) -> Array:
    """Return the index in ``among`` of each row of ``wanted``, or -1."""
    if among.size == 0:
        return np.full(len(wanted), 0 if len(among) else -1)
    tree = scipy.spatial.KDTree(among)
    distance, index = tree.query(wanted, p=np.inf, distance_upper_bound=tolerance)
    return np.where(np.isfinite(distance), index, -1)


@lru_cache(maxsize=4096)
def as_fraction(value: float) -> Fraction:
    """The simple fraction that ``value`` stands for, or else its exact binary value."""
    simple = Fraction(value).limit_denominator(MAX_DENOMINATOR)
    return simple if math.isclose(simple, value, rel_tol=1e-14) else Fraction(value)


def fundamental(values: Iterable[float]) -> float | None:
    """The largest frequency of which all ``values`` are multiples, or None if there is none."""
    sizes = sorted({abs(float(value)) for value in values if abs(value) > TOLERANCE})
    if not sizes:
        return 1.0
    common = 1
    for size in sizes:
        common = math.lcm(common, as_fraction(size / sizes[0]).denominator)
        if common > MAX_DENOMINATOR:
            return None
    return sizes[0] / common


def waves(points: Array, frequencies: Array) -> Array:
    """exp(iω·θ), with one row per point and one column per frequency."""
    return np.exp(1j * (points @ frequencies.T))


def synthesize(points: Array, frequencies: Array, coefficients: Array) -> Array:
    """Σ c_ω exp(iω·θ) at ``(N, d)`` points, for coefficients of shape ``(K, ...)``."""
    step = max(1, _CELLS_PER_CHUNK // max(1, len(frequencies)))
    values = np.empty((len(points), *coefficients.shape[1:]))
    for start in range(0, len(points), step):
        chunk = slice(start, start + step)
        values[chunk] = (waves(points[chunk], frequencies) @ coefficients).real
    return values


def as_points(points: ArrayLike, width: int) -> tuple[Array, tuple[int, ...]]:
    """Flatten points to ``(N, width)``, and give the shape of one value per point."""
    array = finite_array(points, "points")
    if width == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != (width,):
        raise SpectralError(
            f"Points need one column per parameter: expected shape (..., {width}), "
            f"got {array.shape}."
        )
    return array.reshape(math.prod(array.shape[:-1]), width), array.shape[:-1]
