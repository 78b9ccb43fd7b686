"""Least squares on measured rows, with bootstrap replicas that carry the errors onward.

An array of *replicas* has the estimate at index 0 of its first axis. The other entries are what
the estimate might have been. Whatever is computed from it is computed for all of them, and their
spread at the end is the standard error.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator

# Error bars are then good to a tenth. More cost memory and time in proportion.
REPLICAS = 64
# A device's bias is fitted only if this share of its signs differs from any signal: with less,
# fitting it adds more noise than it removes.
_DISTINCT_SIGNS = 0.3
# A bias is clear beyond so many standard errors. With fewer, chance hides harm (`harm` benchmark).
_CLEAR = 2.5
# Up to so many entries, a dense matrix is quicker than a sparse one.
_DENSE = 30_000


class Sample(NamedTuple):
    """Measured rows of one measurement basis at one noise scale.

    Attributes:
        rows: Each row's position in its series.
        values: Shape ``(rows, terms)``, with the frames undone.
        signs: Shape ``(rows, terms)``: the signs that undid them.
        shots: The shots of each row.
        gains: Shape ``(rows, terms)``: by how much the device's damping has changed since.
    """

    rows: Array
    values: Array
    signs: Array
    shots: Array
    gains: Array

    @property
    def current(self) -> Array:
        """The values as the device would give them now."""
        return self.values * self.gains

    def extended(self, more: Sample) -> Sample:
        return Sample(*(np.concatenate(pair) for pair in zip(self, more, strict=True)))


class Estimate(NamedTuple):
    """K numbers: their replicas, and the variance of each.

    Attributes:
        shot_variance: Of one shot, frames included.
        frame_variance: What a row's frame adds, however many shots it has.
        unframed_bias: The squared bias of a row without frames, damping aside, so far as it is
            clear: one frame's scatter, and the device's offset.
    """

    replicas: Array
    variances: Array
    shot_variance: float
    frame_variance: float
    unframed_bias: float


@dataclass(frozen=True, eq=False)
class Projection:
    """Least squares with rows weighted by their shots. Both matrices act on weighted rows."""

    design: Any
    inverse: Any
    root_shots: Array

    @classmethod
    def onto(cls, design: Array, shots: Array) -> Projection:
        weighted = design * np.sqrt(shots)[:, None]
        orthonormal, triangle = np.linalg.qr(weighted)
        inverse = scipy.linalg.solve_triangular(triangle, orthonormal.T)
        return cls(weighted, inverse, np.sqrt(shots))

    @classmethod
    def onto_means(cls, cells: Array, shots: Array) -> Projection:
        """One mean per cell. Cells are numbered from zero, and each has a row."""
        if len(cells) * (count := cells.max() + 1) < _DENSE:
            dense = (cells[:, None] == np.arange(count)) * np.sqrt(shots)[:, None]
            return cls(dense, (dense / np.bincount(cells, shots)).T, np.sqrt(shots))
        design = scipy.sparse.csr_array((np.sqrt(shots), (np.arange(len(cells)), cells)))
        return cls(design, (design / np.bincount(cells, shots)).tocsr().T, np.sqrt(shots))

    @cached_property
    def _leverages(self) -> tuple[Array, Array]:
        """Of each row on its own fit, and of unit noise on each coefficient's variance."""
        return (self.design * self.inverse.T).sum(axis=1), (self.inverse**2).sum(axis=1)

    def solve(self, columns: Array) -> Array:
        """The coefficients of each column of unweighted values."""
        return self.inverse @ (columns * self.root_shots[:, None])

    def estimate(self, values: Array, signs: Array, multipliers: Array) -> Estimate:
        """Fit one term, with a wild bootstrap of its residuals.

        A bias of the device shows as a multiple of ``signs``, which is fitted and dropped.
        Terms that share ``multipliers`` keep the covariance that their shared shots give them.
        """
        columns = np.column_stack([values, signs])
        coefficients, leak = self.solve(columns).T
        fitted = self.design @ np.column_stack([coefficients, leak])
        residuals, free_signs = (columns * self.root_shots[:, None] - fitted).T
        leverage, unit_variances = self._leverages

        spare = len(values) - len(coefficients)
        norm = free_signs @ free_signs
        offset_weights = np.zeros(len(values))
        if spare >= 3 and norm > _DISTINCT_SIGNS * (self.root_shots @ self.root_shots):
            offset_weights, spare = free_signs / norm, spare - 1
        offset = offset_weights @ residuals
        residuals = residuals - offset * free_signs
        leverage = leverage + offset_weights * free_signs

        errors = (residuals / np.sqrt(np.maximum(1 - leverage, 0.02)))[:, None] * multipliers
        shifts = self.inverse @ errors - np.outer(leak, offset_weights @ errors)
        shot_variance = float(residuals @ residuals / max(spare, 1))
        variances = shot_variance * unit_variances
        shots, from_shots = self.root_shots @ self.root_shots, 1 - values @ values / len(values)
        frames = max(shot_variance - from_shots, 0) * len(values) / shots
        chance = _CLEAR * from_shots * (2 / max(spare, 1)) ** 0.5 * len(values) / shots
        offset_chance = _CLEAR**2 * shot_variance * (offset_weights @ offset_weights)
        unframed = max(frames - chance, 0) + max(offset**2 - offset_chance, 0)
        replicas = coefficients - offset * leak + shifts.T
        return Estimate(replicas, variances, shot_variance, frames, unframed)


def multipliers(seed: object, rows: Array) -> Array:
    """Random signs, shape ``(rows, 1 + REPLICAS)``, that depend on a row's position alone."""
    uniform = generator(seed, "replicas").random((rows.max(initial=0) + 1, 1 + REPLICAS))
    signs = np.where(uniform[rows] < 0.5, -1.0, 1.0)
    signs[:, 0] = 0
    return signs


def variance(replicas: Array) -> Array:
    return ((replicas[1:] - replicas[0]) ** 2).sum(axis=0) / (len(replicas) - 1)
