"""Estimates that carry their errors with them.

An array of *draws* has a last axis of length ``DRAWS``. Its first entry is an estimate. The others
are errors that the estimate might have: ``NOISE`` from shots and frames, and ``BIAS`` from what
the rows leave open. They go through every later step, so a sum of terms gets its true covariance.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_spectral._arrays import Array

# Error bars are then good to an eighth. More cost memory and time in proportion.
COUNT = 32
NOISE, BIAS, ERRORS = slice(1, 1 + COUNT), slice(1 + COUNT, 1 + 2 * COUNT), slice(1, 1 + 2 * COUNT)
DRAWS = 1 + 2 * COUNT


def random_signs(rng: np.random.Generator, *shape: int) -> Array:
    """``COUNT`` draws of variance one for each entry of a shape."""
    return rng.integers(2, size=(*shape, COUNT), dtype=np.int8) * np.int8(2) - np.int8(1)


def variance(draws: Array, kind: slice = ERRORS) -> Array:
    """The mean square error of each estimate, or the part of it that is ``NOISE`` or ``BIAS``."""
    errors = draws[..., kind]
    return np.einsum("...d,...d->...", errors, errors.conj()).real / COUNT


def stacked(arrays: Sequence[Array], fill: float = 0.0) -> Array:
    """Join arrays along their first axis, padding each of the others to its greatest length."""
    shape = np.max([array.shape for array in arrays], axis=0)[1:]
    joined, start = np.full((sum(map(len, arrays)), *shape), fill), 0
    for array in arrays:
        joined[start : start + len(array)][tuple(map(slice, array.shape))] = array
        start += len(array)
    return joined
