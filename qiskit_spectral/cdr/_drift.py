"""Following the device's drift with a few training rows a call.

Each term's slope is a random walk, and a Kalman filter weighs what earlier calls knew against the
new rows. It runs on the replicas, so they keep their spread and their correlations.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.cdr._damping import Damping
from qiskit_spectral.cdr._estimates import REPLICAS, Sample, multipliers, variance

# The relative change of a term's error rates from call to call. More follows faster, and keeps
# less of what earlier calls knew (`loops` benchmark).
_STEP = 0.04
# The relative error of an inner estimator's own calibration, which is new in each job. Runtime's
# has only the shots of one row, so this is wide.
_RECALIBRATION = 0.15
# A change counts as real beyond this many standard errors. Beyond this share of the slope too, it
# is a jump, after which the paths may be damped in other proportions.
_SIGNIFICANCE, _JUMP = 4.0, 0.1
# A real change widens the step by this many times its square, so that new rows are all but trusted.
_SURPRISE = 4
_FEWEST_ROWS = 3


class Change(NamedTuple):
    """New training rows less what a term's damping expected, at each noise scale.

    Attributes:
        replicas: Shape ``(1 + REPLICAS, S)``.
        noise: The variance from the new rows alone; infinite if too few rows held the term.
    """

    replicas: Array
    noise: Array


def change(
    damping: Damping,
    paths: Sequence[Array],
    values: Sequence[Array],
    signs: Sequence[Array],
    shots: Sequence[float],
) -> Change:
    """For each scale: the path that each row holds, or -1, its value, and its multipliers."""
    replicas, noise = np.zeros((1 + REPLICAS, len(paths))), np.full(len(paths), np.inf)
    for level, own in enumerate(paths):
        if (count := np.count_nonzero(held := own >= 0)) < _FEWEST_ROWS:
            continue
        measured = damping.paths.signs[own[held]] * values[level][held]
        expected = damping.replicas[:, :, level]
        residuals = measured - expected[0, own[held]]
        scatter = (residuals - residuals.mean()) / np.sqrt(count * (count - 1))
        shares = np.bincount(own[held], minlength=expected.shape[1]) / count
        replicas[:, level] = measured.mean() + scatter @ signs[level][held] - expected @ shares
        # A few rows may agree by chance, but never better than their shots allow.
        binomial = max(1 - measured.mean() ** 2, 1 / shots[level]) / shots[level] / count
        noise[level] = max(scatter @ scatter, binomial)
    return Change(replicas, noise)


def changes(
    dampings: Sequence[Damping | None],
    path_of: Sequence[Array],
    samples: Sequence[Sample],
    seed: str,
) -> dict[int, Change]:
    """By term. ``path_of`` has, for each sample, the path of each term in each of its rows."""
    signs = [multipliers(seed, sample.rows) for sample in samples]
    shots = [float(sample.shots.min()) for sample in samples]
    return {
        term: change(
            damping,
            [own[:, term] for own in path_of],
            [sample.values[:, term] for sample in samples],
            signs,
            shots,
        )
        for term, damping in enumerate(dampings)
        if damping is not None
    }


def jump(dampings: Sequence[Damping | None], seen: dict[int, Change]) -> float:
    """The RMS relative change of the slopes if it is a jump, and else zero."""
    excess = _excess(seen)
    slopes = [damping.mean[0, 0] for damping in dampings if damping is not None]
    relative = float(np.sqrt(excess / (np.mean(np.square(slopes)) + TINY))) if excess else 0.0
    return relative * (relative > _JUMP)


def step_variance(slope: Array | float, recalibrates: bool) -> Array:
    """How far a slope wanders between two calls."""
    slope = np.clip(slope, 1e-3, 1)
    return (_STEP * slope * np.log(slope)) ** 2 + recalibrates * (_RECALIBRATION * slope) ** 2


def gains(dampings: Sequence[Damping | None], seen: dict[int, Change], recalibrates: bool) -> Array:
    """Shape ``(2, terms)``: what brings earlier rows, at each scale, to the damping of the new.

    Target and training rows are scaled alike, so an error here nearly cancels. What it removes is
    the bias from their having different shares of earlier rows.
    """
    factors, surprise = np.ones((2, len(dampings))), _excess(seen)
    for term, (replicas, noise) in seen.items():
        damping = dampings[term]
        assert damping is not None
        slopes = damping.mean[0, : len(noise)]
        step = step_variance(slopes, recalibrates) + _SURPRISE * surprise
        trust = step / (step + np.maximum(variance(replicas), noise) + TINY)
        factors[: len(noise), term] = 1 + trust * replicas[0] / np.maximum(slopes, 0.02)
    return factors.clip(0.1, 10)


def followed(
    dampings: Sequence[Damping | None], seen: dict[int, Change], recalibrates: bool, seed: str
) -> list[Damping | None]:
    """Each damping, moved as far as the new rows bear out."""
    surprise, rng = _excess(seen), generator(seed, "drift")
    # Terms share qubits, and scales share gates, so each step is in part common to them.
    common = rng.choice([-1.0, 1.0], (1 + REPLICAS, 1))
    moved = list(dampings)
    for term, (replicas, noise) in seen.items():
        damping = dampings[term]
        assert damping is not None
        mean, levels = damping.mean, len(noise)
        draws = rng.choice([-1.0, 1.0], (1 + REPLICAS, 1 + levels))
        steps = (common + draws[:, :1] + draws[:, 1:] * (levels > 1)) / np.sqrt(1 + levels)
        steps[0] = 0
        steps *= np.sqrt(step_variance(mean[0], recalibrates) + _SURPRISE * surprise)
        errors = mean - mean[0] + steps
        covariance = errors.T @ errors / REPLICAS
        gain = np.linalg.solve(covariance + np.diag(np.minimum(noise, 1e6) + TINY), covariance)
        shifts = steps + (replicas - steps) @ gain
        shape = np.clip(damping.replicas[0] / np.maximum(mean[0], 1e-3), 0.25, 4)
        shape /= damping.paths.weights @ shape
        moved[term] = replace(damping, replicas=damping.replicas + shifts[:, None] * shape)
    return moved


def _excess(seen: dict[int, Change]) -> float:
    """The mean square change at the device's own noise beyond chance, if that is significant."""
    known = [own for own in seen.values() if np.isfinite(own.noise[0])]
    if not known:
        return 0.0
    squares = np.array([own.replicas[0, 0] ** 2 for own in known])
    chance = np.array([max(variance(own.replicas)[0], own.noise[0]) for own in known]) + TINY
    # Terms share their shots, so more of them lower the bar only slowly.
    if np.mean(squares / chance) < 1 + (_SIGNIFICANCE**2 - 1) / len(known) ** 0.5:
        return 0.0
    return max(float(np.mean(squares - chance)), 0.0)
