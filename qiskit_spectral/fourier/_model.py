"""The spectral model: a Gaussian process whose draws hold only a circuit's frequencies.

Its posterior mean is the band-pass filter for scattered points, in any dimension.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral.fourier._kernels import Features, Kernel, Surface, gram

# The least noise, as a share of the prior variance, that keeps a factorisation stable.
JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Sites:
    """Points as some kernels see them, kept batch by batch so that adding one is cheap.

    Attributes:
        batches: The points of each batch.
        features: For each kernel, those of each batch.
        grams: For each kernel, the covariance of all the points.
    """

    kernels: Sequence[Kernel]
    batches: Sequence[Array]
    features: Sequence[Sequence[Features]]
    grams: Sequence[Array]

    @classmethod
    def at(cls, kernels: Sequence[Kernel], points: Array) -> Sites:
        features = [kernel.features(points) for kernel in kernels]
        grams = [gram(batch, batch) for batch in features]
        return cls(kernels, [points], [[batch] for batch in features], grams)

    def __len__(self) -> int:
        return len(self.grams[0])

    @property
    def points(self) -> Array:
        return np.concatenate(self.batches)

    def across(self, other: Sites) -> list[Array]:
        """For each kernel, the covariance of these points with the other's."""
        return [
            np.block([[gram(left, right) for right in theirs] for left in ours])
            for ours, theirs in zip(self.features, other.features, strict=True)
        ]

    def extended(self, more: Sites) -> Sites:
        corners = zip(self.grams, self.across(more), more.grams, strict=True)
        return Sites(
            self.kernels,
            [*self.batches, *more.batches],
            [[*ours, *theirs] for ours, theirs in zip(self.features, more.features, strict=True)],
            [np.block([[old, cross], [cross.T, new]]) for old, cross, new in corners],
        )

    def latest(self, batches: int) -> Sites:
        kept = self.batches[-batches:]
        last = slice(-sum(map(len, kept)), None)
        features = [of_kernel[-batches:] for of_kernel in self.features]
        return Sites(self.kernels, kept, features, [matrix[last, last] for matrix in self.grams])


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """A function f = ``level`` + a constant + one draw from each kernel, seen through noise.

    Attributes:
        sites: Where it was measured.
        values: What was measured there.
        powers: The prior variance of each kernel's draw.
        noise: The covariance of the values' errors, or only their variances.
        level: The prior mean.
        level_variance: The prior variance of the constant.
    """

    sites: Sites
    values: Array
    powers: Sequence[float]
    noise: Array
    level: float
    level_variance: float

    def mean(self, points: Array) -> Array:
        """The posterior mean at ``(N, parameters)`` points."""
        return self.level + self.weights @ self._across(Sites.at(self.sites.kernels, points))

    def covariance(self, points: Array) -> Array:
        """The posterior covariance of the values at ``(N, parameters)`` points."""
        asked = Sites.at(self.sites.kernels, points)
        explained = self.whiten(self._across(asked))
        return self._prior(asked.grams) - explained.T @ explained

    def variance(self, points: Array) -> Array:
        return np.maximum(np.diag(self.covariance(points)), 0)

    def surface(self) -> Surface:
        """The posterior mean and its gradient, as a quick function of one point."""
        sites, constant = self.sites, self.level + self.level_variance * self.weights.sum()
        parts = [
            kernel.surface(sites.points, features, power * self.weights)
            for kernel, features, power in zip(
                sites.kernels, sites.features, self.powers, strict=True
            )
        ]

        def at(point: Array) -> tuple[float, Array]:
            values, gradients = zip(*(part(point) for part in parts), strict=True)
            return constant + sum(values), np.sum(gradients, axis=0)

        return at

    def latest(self, batches: int) -> SpectralModel:
        """The model that has seen only the latest batches."""
        if batches >= len(self.sites.batches):
            return self
        sites = self.sites.latest(batches)
        last = slice(-len(sites), None)
        noise = self.noise[(last,) * self.noise.ndim]
        return replace(self, sites=sites, values=self.values[last], noise=noise)

    def smooth(self, columns: Array) -> Array:
        """The posterior mean at the sites, had each column been the values minus ``level``."""
        return self.prior @ self._solve(columns)

    def held_out(self) -> tuple[Array, Array]:
        """How far each value lies from what the others predict, and the variance expected of it."""
        precisions = np.sum(self.whiten(np.eye(len(self.sites))) ** 2, axis=0)
        return self.weights / precisions, 1 / precisions

    def whiten(self, columns: Array) -> Array:
        """Apply the matrix that makes the values independent, with variance 1, under the prior."""
        return scipy.linalg.solve_triangular(self._factor, columns, lower=True, check_finite=False)

    @cached_property
    def weights(self) -> Array:
        """The posterior mean is ``level`` + Σₙ ``weights[n]`` × the covariance with site n."""
        return self._solve(self.values - self.level)

    @property
    def prior(self) -> Array:
        """The prior covariance at the sites."""
        return self._prior(self.sites.grams)

    @cached_property
    def _factor(self) -> Array:
        total = self.prior
        diagonal = np.diag_indices_from(total)
        total[diagonal] *= 1 + JITTER
        total[diagonal if self.noise.ndim == 1 else ...] += self.noise
        return scipy.linalg.cholesky(total.T, lower=True, overwrite_a=True, check_finite=False)

    def _solve(self, columns: Array) -> Array:
        return scipy.linalg.cho_solve((self._factor, True), columns, check_finite=False)

    def _across(self, asked: Sites) -> Array:
        return self._prior(self.sites.across(asked))

    def _prior(self, grams: Sequence[Array]) -> Array:
        total = np.full(grams[0].shape, self.level_variance, dtype=float)
        for power, matrix in zip(self.powers, grams, strict=True):
            total += power * matrix
        return total
