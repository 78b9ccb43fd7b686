"""From values at any points to coefficients: by least squares, or under a prior that decays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.fourier._basis import Basis, wave_basis
from qiskit_spectral.fourier._decay import (
    Decay,
    Hyperparameters,
    box_model,
    dense_axis,
    half_axis,
    learn,
    learn_on_box,
    level_of,
)
from qiskit_spectral.fourier._frequencies import LOOKUP_TOLERANCE, TOLERANCE, waves
from qiskit_spectral.fourier._kernels import BoxKernel, Features
from qiskit_spectral.fourier._model import SpectralModel
from qiskit_spectral.fourier._support import Box, Support

# Beyond this ratio of singular values, an error in a value's fourth digit swamps a coefficient.
MAX_CONDITION = 1e4
# Below this one the points are spread well enough, and large errors are the fault of the noise.
_FAIR_CONDITION = 30
# The most coefficients, and numbers in the design matrix, of a fit that lists its frequencies.
_MAX_LISTED, _MAX_DESIGN = 50_000, 20_000_000
# A fit that does not list them takes the square of its points in memory: 0.9 GB here.
MAX_UNLISTED_POINTS = 6_000
_POINTS_AT_ONCE = 512


class Residuals(NamedTuple):
    """What a fit leaves of the values.

    Attributes:
        power: Their mean square.
        spare: Their degrees of freedom.
        expected: The power that the values' errors explain, if those are known.
        chi_square: Their sum of squares in units of those errors.
        fitted: The mean square of the fit at the points.
    """

    power: float = 0.0
    spare: float = 0.0
    expected: float | None = None
    chi_square: float = 0.0
    fitted: float = 0.0

    @classmethod
    def of(cls, values: Array, fit: Array, leverages: Array, stds: Array | None) -> Residuals:
        left, fitted = values - fit, float(np.mean(fit**2))
        power, spare = float(np.mean(left**2)), float(np.sum(1 - leverages))
        if stds is None:
            return cls(power, spare, fitted=fitted)
        expected = float(np.mean(stds**2 * (1 - leverages)))
        return cls(power, spare, expected, float(np.sum((left / stds) ** 2)), fitted)


@dataclass(frozen=True, eq=False)
class ListedFit:
    """The weight of each function of a basis, with the covariance diag(``free``) ± FFᵀ.

    Least squares has only the second part. A prior's covariance is the first, less what the data
    explain. ``factor`` is F, or None if the errors are not known.
    """

    basis: Basis
    weights: Array
    residuals: Residuals
    factor: Array | None
    free: Array | None = None

    @property
    def coefficients(self) -> Array:
        return self.basis.mixing @ self.weights

    @property
    def stds(self) -> Array | None:
        if self.factor is None:
            return None
        mixing = self.basis.mixing
        return self._spread(abs(mixing) ** 2, mixing @ self.factor)

    def std(self, points: Array) -> Array:
        designs = map(self.basis, _chunks(points))
        return np.concatenate([self._spread(design**2, design @ self.factor) for design in designs])

    def _spread(self, squares: Array, projected: Array) -> Array:
        explained = np.sum(np.abs(projected) ** 2, axis=1)
        if self.free is None:
            return np.sqrt(explained)
        return np.sqrt(np.maximum(squares @ self.free - explained, 0))


@dataclass(frozen=True, eq=False)
class BoxFit:
    """The model itself, where its frequencies are too many to list."""

    kernel: BoxKernel
    model: SpectralModel
    residuals: Residuals
    doubt: float

    def mean(self, points: Array) -> Array:
        return np.concatenate([self.model.mean(chunk) for chunk in _chunks(points)])

    def std(self, points: Array) -> Array:
        variances = np.concatenate([self.model.variance(chunk) for chunk in _chunks(points)])
        return np.sqrt(variances + self.doubt)

    def coefficient(self, frequency: Array) -> complex:
        kernel, model = self.kernel, self.model
        matches = np.abs(kernel.frequencies - np.abs(frequency)[kernel.owners]) < LOOKUP_TOLERANCE
        shares = np.bincount(
            kernel.owners, matches * kernel.weights / (1 + (kernel.frequencies > 0))
        )
        variance = model.powers[0] * shares.prod()
        varying = variance * model.weights @ waves(model.sites.points, -frequency)
        constant = model.level + model.level_variance * model.weights.sum()
        return complex(varying + constant * (not frequency.any()))


Fit = ListedFit | BoxFit


def least_squares(points: Array, values: Array, stds: Array | None, support: Support) -> Fit:
    """Weighted by ``stds``. Without them, the errors come from the residuals."""
    if support._size_at_most > _MAX_LISTED:
        try:
            len(support)
        except SpectralError:
            raise _undetermined("the support has too many frequencies to list") from None
    basis = wave_basis(support.frequencies)
    if basis.size == 0:
        return ListedFit(
            basis, np.zeros(0), Residuals.of(values, 0 * values, 0 * values, stds), None
        )
    if len(values) < basis.size:
        raise _undetermined(f"there are {len(values)} points and {basis.size} coefficients")
    design, errors = basis(points), np.ones(len(values)) if stds is None else stds
    unweighted = np.linalg.svd(design, compute_uv=False)
    if (rank := np.count_nonzero(unweighted * MAX_CONDITION > unweighted[0])) < basis.size:
        raise _undetermined(
            f"some frequencies look alike on them, so they fix {rank} of {basis.size}"
        )

    left, singular, right = np.linalg.svd(design / errors[:, None], full_matrices=False)
    factor = right.T / singular
    weights = factor @ (values / errors @ left)
    residuals = Residuals.of(values, design @ weights, np.sum(left**2, axis=1), stds)
    if stds is None:
        if len(values) == basis.size:
            return ListedFit(basis, weights, residuals, None)
        factor = factor * np.sqrt(residuals.power * len(values) / residuals.spare)
    error, size = np.linalg.norm(factor), np.sqrt(np.mean(values**2))
    if unweighted[0] > _FAIR_CONDITION * unweighted[-1] and error > size:
        raise _undetermined(
            f"some frequencies look so alike on them that the noise grows to {error:.2g}, in "
            f"values of size {size:.2g}"
        )
    return ListedFit(basis, weights, residuals, factor)


def with_decay(points: Array, values: Array, stds: Array | None, support: Support) -> Fit:
    """The posterior under a prior that falls with frequency, with its settings learnt."""
    if not support._size_at_most:
        return least_squares(points, values, stds, support)
    constant = np.zeros(points.shape[1]) in support
    most = min(_MAX_LISTED, _MAX_DESIGN // len(values))
    if support._size_at_most * points.shape[1] <= _MAX_DESIGN / 10 and len(support) <= most:
        basis = wave_basis(support.frequencies)
        design = basis(points)

        def features(decay: Decay, rows: Array) -> Features:
            return [design[rows] * np.sqrt(decay.variances(basis.frequencies))]

        settings = learn(features, support.max_frequencies, points, values, stds, constant=constant)
        return _listed_posterior(basis, settings, points, values, stds, constant=constant)

    axes = []
    for parameter, limit in enumerate(support.max_frequencies):
        listed, span = support._axis(parameter), np.ptp(points[:, parameter])
        axes.append(dense_axis(limit, span) if listed is None else half_axis(listed))
    settings = learn_on_box(axes, points, values, stds, constant=constant)
    kernel = settings.decay.kernel(axes)
    if (box := _box_of(kernel)).size <= most:
        basis = wave_basis(box.frequencies)
        return _listed_posterior(basis, settings, points, values, stds, constant=constant)
    if len(values) > MAX_UNLISTED_POINTS:
        raise SpectralError(
            f"With so many frequencies a fit takes up to {MAX_UNLISTED_POINTS:,} points, and there "
            f"are {len(values):,}. Fit one region at a time, or pass a smaller support."
        )
    errors = _errors(settings, stds, len(values))
    model = box_model(kernel, settings.power, points, values, errors, constant=constant)
    leverages = 1 - errors**2 / model.held_out()[1]
    residuals = Residuals.of(values, values - errors**2 * model.weights, leverages, stds)
    return BoxFit(kernel, model, residuals, settings.doubt)


def _listed_posterior(
    basis: Basis,
    settings: Hyperparameters,
    points: Array,
    values: Array,
    stds: Array | None,
    *,
    constant: bool,
) -> ListedFit:
    """The model in terms of its coefficients, which is ridge regression."""
    is_constant = np.abs(basis.frequencies).max(axis=1) < TOLERANCE
    shares = settings.decay.variances(basis.frequencies)
    variances = settings.power * (shares + is_constant)
    start = is_constant * constant * level_of(values, stds)
    design, errors = basis(points), _errors(settings, stds, len(values))

    scaled = design * np.sqrt(variances) / errors[:, None]
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    directions, kept = right.T * np.sqrt(variances)[:, None], singular**2 / (1 + singular**2)
    scores = (values - design @ start) / errors @ left
    weights = start + directions @ (scores * singular / (1 + singular**2))
    residuals = Residuals.of(values, design @ weights, left**2 @ kept, stds)
    free = variances + settings.doubt * shares
    return ListedFit(basis, weights, residuals, directions * np.sqrt(kept), free)


def _errors(settings: Hyperparameters, stds: Array | None, count: int) -> Array:
    return np.full(count, settings.noise**0.5) if stds is None else stds


def _box_of(kernel: BoxKernel) -> Box:
    halves = np.split(kernel.frequencies, np.flatnonzero(np.diff(kernel.owners)) + 1)
    axes = {index: np.union1d(half, -half) + 0.0 for index, half in enumerate(halves)}
    return Box(np.array([half.max() for half in halves]), axes)


def _chunks(points: Array) -> list[Array]:
    return np.array_split(points, len(points) // _POINTS_AT_ONCE + 1)


def _undetermined(cause: str) -> SpectralError:
    return SpectralError(
        f"The points cannot determine the coefficients: {cause}. Spread more points over a whole "
        'period, off any coarse grid; pass a smaller support; or fit with prior="decay".'
    )
