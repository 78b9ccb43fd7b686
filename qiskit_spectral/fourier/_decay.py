"""The prior that falls with frequency, and learning from the data how fast it falls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.fourier._evidence import Scale, best_scale
from qiskit_spectral.fourier._frequencies import TOLERANCE, distinct
from qiskit_spectral.fourier._kernels import BoxKernel, Features, gram
from qiskit_spectral.fourier._model import Sites, SpectralModel

# A bell suits a sweep with a sharp cut-off, and an exponential one with a long tail.
SHAPES = (2.0, 1.0)
# Frequencies with less than this share of the heaviest one's variance are left out.
NEGLIGIBLE_WEIGHT = 1e-16
# Settings are learnt from at most this many points, since each try costs their cube.
MAX_LEARNING_POINTS = 256
# Values without errors are filtered only if noise explains them this much better than a fast signal
# does, in log likelihood: a fixed amount, and 1 a point if the noise is the given share of their
# variance. Less harms sparse sweeps, and more leaves dense ones noisy (benchmarks/sweeps.py).
_EVIDENCE_OF_NOISE, _SUSPECT_SHARE = 3.0, 0.1
# That rival explanation allows noise of this share of the values' spread.
_SLIGHT_NOISE = 0.003
# Up to this many parameters each learn a width of their own.
_MAX_SEPARATE_WIDTHS = 4
# Stand-ins for frequencies that cannot be listed: so many in the smallest gap that data resolves,
# but no more in all than keeps a kernel quick.
_STAND_INS_PER_GAP, _MAX_STAND_INS = 4, 2048
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Decay:
    """The coefficient of ω has a prior variance in proportion to exp(−Σⱼ |ωⱼ / widthⱼ|^shape)."""

    widths: Array
    shape: float = 2.0

    def variances(self, frequencies: Array) -> Array:
        """For listed ``(K, parameters)`` frequencies. They sum to 1."""
        exponents = np.sum(np.abs(frequencies / self.widths) ** self.shape, axis=1)
        variances = np.exp(exponents.min() - exponents)
        return variances / variances.sum()

    def kernel(self, axes: Sequence[Array]) -> BoxKernel:
        """For every combination of one frequency from each axis, of those that are not negative."""
        owners = np.repeat(np.arange(len(axes)), [len(axis) for axis in axes])
        starts, frequencies = np.searchsorted(owners, np.arange(len(axes))), np.concatenate(axes)
        exponents = (frequencies / self.widths[owners]) ** self.shape
        weights = np.exp(np.minimum.reduceat(exponents, starts)[owners] - exponents)
        kept = weights > NEGLIGIBLE_WEIGHT
        weights *= kept * (1 + (frequencies > 0))
        weights /= np.add.reduceat(weights, starts)[owners]
        return BoxKernel(owners[kept], frequencies[kept], weights[kept])


def half_axis(frequencies: Array) -> Array:
    """The distinct sizes of one parameter's frequencies."""
    sizes = distinct(np.abs(frequencies)[:, None])[0].ravel()
    return np.where(sizes > TOLERANCE, sizes, 0.0)


def dense_axis(limit: float, span: float) -> Array:
    """Frequencies that stand for all up to ``limit``, on points that lie within ``span``.

    They are spaced unevenly, or the model would repeat itself with a period that nothing implies.
    """
    count = int(min(_STAND_INS_PER_GAP * (2 + limit * span / np.pi), _MAX_STAND_INS))
    index = np.arange(count + 1)
    shifts = (index * _GOLDEN_RATIO % 1 - 0.5) / 4
    return np.concatenate([[0], (index + shifts)[1:-1] * limit / count, [limit]])


class Hyperparameters(NamedTuple):
    """What :func:`learn` finds.

    Attributes:
        decay: How the prior falls.
        power: The prior variance of a value.
        noise: The variance of a typical value's error.
        doubt: A variance that may be noise, but is treated as signal for want of evidence.
    """

    decay: Decay
    power: float
    noise: float
    doubt: float = 0.0


def learn(
    features: Callable[[Decay, Array], Features],
    limits: Array,
    points: Array,
    values: Array,
    stds: Array | None,
    *,
    constant: bool,
) -> Hyperparameters:
    """The settings under which ``values`` are least surprising.

    Args:
        features: Those of some points, given by their indices, under a decay.
        limits: The largest frequency of each parameter.
        points: Shape ``(N, parameters)``.
        values: Shape ``(N,)``.
        stds: Their errors, if known.
        constant: Whether the function can have a constant part, which may then be of any size.
    """
    some = generator("learning").permutation(len(points))[:MAX_LEARNING_POINTS]
    centred = values[some] - constant * level_of(values, stds)

    def search(errors: Array | None) -> tuple[Decay, Scale]:
        known = np.ones(len(some)) if errors is None else errors
        typical = np.mean(known**-2.0) ** -0.5

        def scale(decay: Decay) -> Scale:
            described = features(decay, some)
            covariance = gram(described, described) + constant
            whitened = covariance * np.outer(typical / known, typical / known)
            found = best_scale(whitened, centred / known, unit_noise=errors is not None)
            surprise = found.surprise + np.log(known).sum()
            return Scale(surprise, found.power * typical**2, found.noise * typical**2)

        return _search(scale, limits, np.ptp(points, axis=0))

    decay, found = search(None if stds is None else stds[some])
    slight = _SLIGHT_NOISE * centred.std()
    if stds is None and found.noise > slight**2 > 0:
        # Between points far apart a fast signal looks like noise, and to filter it would harm.
        quiet_decay, quiet = search(np.full(len(some), slight))
        share = min(found.noise / centred.var(), 1)
        needed = _EVIDENCE_OF_NOISE + len(some) * (share / _SUSPECT_SHARE) ** 2
        if quiet.surprise < found.surprise + needed:
            return Hyperparameters(quiet_decay, quiet.power, quiet.noise, doubt=found.noise)
    return Hyperparameters(decay, found.power, found.noise)


def learn_on_box(
    axes: Sequence[Array], points: Array, values: Array, stds: Array | None, *, constant: bool
) -> Hyperparameters:
    """:func:`learn`, for every combination of one frequency from each axis."""

    def features(decay: Decay, rows: Array) -> Features:
        return decay.kernel(axes).features(points[rows])

    limits = np.array([axis.max() for axis in axes])
    return learn(features, limits, points, values, stds, constant=constant)


def box_model(
    kernel: BoxKernel, power: float, points: Array, values: Array, stds: Array, *, constant: bool
) -> SpectralModel:
    """The model whose settings :func:`learn_on_box` finds."""
    sites, level = Sites.at([kernel], points), constant * level_of(values, stds)
    return SpectralModel(sites, values, [power], stds**2, level, constant * power)


def level_of(values: Array, stds: Array | None) -> float:
    return float(np.average(values, weights=None if stds is None else stds**-2.0))


def _search(scale: Callable[[Decay], Scale], limits: Array, spans: Array) -> tuple[Decay, Scale]:
    def tried(decay: Decay) -> tuple[Decay, Scale]:
        return decay, scale(decay)

    def best(*trials: tuple[Decay, Scale]) -> tuple[Decay, Scale]:
        return min(trials, key=lambda trial: trial[1].surprise)

    # From a flat spectrum down, by octaves, to one that hardly varies over the points.
    octaves = np.log2(np.clip(np.max(limits * spans), 4, 2**14)) + 1
    widest = 2 * np.where(limits > 0, limits, 1)
    found = best(
        *(
            tried(Decay(widest / 2**octave, shape))
            for shape in SHAPES
            for octave in np.arange(octaves + 1)
        )
    )
    moves = [(np.ones(len(limits)), 2**0.5)]
    if 1 < len(limits) <= _MAX_SEPARATE_WIDTHS:
        moves += [(axis, step) for step in (4, 2, 2**0.5) for axis in np.eye(len(limits))]
    for direction, step in [*moves, (np.ones(len(limits)), 2**0.25)]:
        widths = (found[0].widths * step ** (sign * direction) for sign in (-1, 1))
        found = best(found, *(tried(replace(found[0], widths=width)) for width in widths))
    return found
