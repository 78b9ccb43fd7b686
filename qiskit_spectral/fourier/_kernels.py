"""Priors over trigonometric polynomials, as kernels whose every draw lies within a support.

A kernel maps points to *features*: a few matrices with one row per point. The prior covariance of
two points is the product, over those matrices, of the dot products of their rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy

from qiskit_spectral._arrays import TINY, Array

Features = Sequence[Array]
# A function of one point, which returns its value and its gradient.
Surface = Callable[[Array], tuple[float, Array]]

# Two narrower matrices of features are multiplied out, since one wide product is quicker than two.
_MERGED_WIDTH = 32
# Products are computed in pieces that stay in the processor's cache.
_NUMBERS_AT_ONCE = 1 << 17


class Kernel(Protocol):
    """A prior whose variance is 1 on average over the parameters."""

    def features(self, points: Array) -> Features:
        """The features of ``(N, parameters)`` points."""

    def surface(self, points: Array, features: Sequence[Features], weights: Array) -> Surface:
        """θ ↦ Σₙ ``weights[n]`` k(θ, ``points[n]``), given the points' features batch by batch."""


def gram(left: Features, right: Features) -> Array:
    """The prior covariance of two sets of points."""
    product = left[0] @ right[0].T
    for ours, theirs in zip(left[1:], right[1:], strict=True):
        product *= ours @ theirs.T
    return product


@dataclass(frozen=True, eq=False)
class BoxKernel:
    """k(θ, θ′) = ∏ⱼ Σₖ wⱼₖ cos(ωⱼₖ (θⱼ − θⱼ′)): every combination of one frequency per parameter.

    The three arrays run over the frequencies of one parameter after another.

    Attributes:
        owners: The parameter j, ascending. Each has a frequency.
        frequencies: ωⱼₖ ≥ 0.
        weights: wⱼₖ, which sum to 1 for each parameter.
    """

    owners: Array
    frequencies: Array
    weights: Array

    def features(self, points: Array) -> Features:
        waves, factors = self._waves(points), []
        for columns in self._columns_by_width:
            stack = waves[:, columns].transpose(1, 0, 2)
            while len(stack) > 1 and stack.shape[2] ** 2 <= _MERGED_WIDTH:
                pairs = len(stack) // 2
                factors += list(stack[2 * pairs :])
                merged = stack[:pairs, :, :, None] * stack[pairs : 2 * pairs, :, None, :]
                stack = merged.reshape(pairs, len(points), stack.shape[2] ** 2)
            factors += list(stack)
        return [np.ascontiguousarray(factor) for factor in factors]

    def surface(self, points: Array, features: Sequence[Features], weights: Array) -> Surface:
        owners, frequencies, _, _ = self._wave_table
        seen = np.ascontiguousarray(self._waves(points).T)
        places = np.arange(len(owners)), np.searchsorted(owners, np.arange(owners[-1] + 2))

        def by_parameter(waves: Array) -> Array:
            return scipy.sparse.csr_array((waves, *places)) @ seen

        def at(point: Array) -> tuple[float, Array]:
            factors = by_parameter(self._waves(point[None])[0])
            # A factor that is exactly zero could not be divided out again.
            factors[factors == 0] = TINY
            terms = weights * factors.prod(axis=0)
            slopes = by_parameter(frequencies * self._waves(point[None], turn=np.pi / 2)[0])
            return float(terms.sum()), (slopes / factors) @ terms

        return at

    def _waves(self, points: Array, turn: float = 0.0) -> Array:
        owners, frequencies, amplitudes, phases = self._wave_table
        return amplitudes * np.cos(points[:, owners] * frequencies + (phases + turn))

    @cached_property
    def _wave_table(self) -> tuple[Array, Array, Array, Array]:
        """The owner, frequency, amplitude and phase of each cosine, and of each sine but sin 0."""
        index = np.repeat(np.arange(len(self.owners)), 1 + (self.frequencies > 0))
        phases = np.where(np.diff(index, prepend=-1), 0, -np.pi / 2)
        return self.owners[index], self.frequencies[index], np.sqrt(self.weights[index]), phases

    @cached_property
    def _columns_by_width(self) -> list[Array]:
        """For the parameters with equally many waves, their columns: ``(parameters, waves)``."""
        widths = np.bincount(self._wave_table[0])
        starts = np.cumsum(widths) - widths
        return [starts[widths == width, None] + np.arange(width) for width in np.unique(widths)]


class ProductKernel:
    """Listed products of the cosines and sines of angles, each with an unknown coefficient.

    Args:
        slopes: The angles are ``slopes`` · θ + ``offsets``. A SciPy sparse array.
        offsets: One for each angle.
        kinds: Shape ``(products, angles)``: 1 for the cosine, 2 for the sine, 0 for neither.
        variances: How the prior variance of the coefficients differs among the products.
    """

    def __init__(self, slopes: Any, offsets: Array, kinds: Array, variances: Array) -> None:
        self._slopes, self._offsets = slopes, offsets
        # Products share most of their parts, so they are built as a tree. Tables 0, 1, … hold the
        # angles' own three factors; each join makes one more, from the rows that it picks of two.
        self._joins: list[tuple[Array, Array]] = []
        rows = [column.astype(int) for column in kinds.T]
        for first in range(0, 2 * len(offsets) - 2, 2):
            size = rows[first + 1].max() + 1
            pairs, index = np.unique(rows[first] * size + rows[first + 1], return_inverse=True)
            self._joins.append(np.divmod(pairs, size))
            rows.append(index)
        mean_square = variances @ 0.5 ** np.count_nonzero(kinds, axis=1)
        self._amplitudes = np.sqrt(
            np.bincount(rows[-1], variances, minlength=3 * (not self._joins))
        )
        self._amplitudes /= mean_square**0.5

    def features(self, points: Array) -> Features:
        products = np.empty((len(points), len(self._amplitudes)))
        step = max(_NUMBERS_AT_ONCE // len(self._amplitudes), 1)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            np.multiply(self._tables(points[rows])[-1].T, self._amplitudes, out=products[rows])
        return [products]

    def surface(self, points: Array, features: Sequence[Features], weights: Array) -> Surface:
        ends = np.cumsum([len(batch) for (batch,) in features])
        parts = zip(np.split(weights, ends[:-1]), features, strict=True)
        root = self._amplitudes * sum(share @ batch for share, (batch,) in parts)

        def at(point: Array) -> tuple[float, Array]:
            tables = self._tables(point)
            # Reverse-mode differentiation: the derivative of the value by each table's entries.
            pulls = {len(tables) - 1: root}
            for join, (left, right) in reversed(list(enumerate(self._joins))):
                pull, a, b = pulls.pop(len(self._offsets) + join), 2 * join, 2 * join + 1
                pulls[a] = np.bincount(left, pull * tables[b][right], len(tables[a]))
                pulls[b] = np.bincount(right, pull * tables[a][left], len(tables[b]))
            _, cosines, sines = np.transpose(tables[: len(pulls)])
            _, by_cosine, by_sine = np.transpose([pulls[angle] for angle in sorted(pulls)])
            return float(root @ tables[-1]), (by_sine * cosines - by_cosine * sines) @ self._slopes

        return at

    def _tables(self, points: Array) -> list[Array]:
        angles = (self._slopes @ points.T).T + self._offsets
        tables = list(np.stack([np.ones_like(angles.T), np.cos(angles.T), np.sin(angles.T)], 1))
        for join, (left, right) in enumerate(self._joins):
            tables.append(tables[2 * join].take(left, axis=0))
            tables[-1] *= tables[2 * join + 1].take(right, axis=0)
        return tables
