"""Where to measure next: the points that tell the model most about the energy near its best guess.

Distances are in units in which each parameter's typical frequency is 1.
"""

from __future__ import annotations

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral.fourier._model import JITTER, SpectralModel

# A slope along one axis shows best a quarter of a period away.
_AXIAL = np.pi / 2
# Oblique shifts also show how parameters act together, and the longer ones far-off valleys.
OBLIQUE = (0.5, 3.0)
# The energy is wanted at this distance, about that of a step. benchmarks/optimizers.py set all.
TARGET_DISTANCE = 1.0


def around(centre: Array, count: int, box: Array, rng: np.random.Generator) -> Array:
    """``count`` points near a centre, within the lower and the upper bounds in ``box``.

    A shift that a bound would cut to less than half goes twice as far the other way, if there is
    more room there. Otherwise half the points at a corner would be the corner itself.
    """
    wanted = _shifts(count, len(centre), rng)
    ahead, behind = ((centre + factor * wanted).clip(*box) for factor in (1, -2))
    blocked = abs(ahead - centre) < np.minimum(abs(wanted), abs(behind - centre)) / 2
    return np.where(blocked, behind, ahead)


def _shifts(count: int, width: int, rng: np.random.Generator) -> Array:
    """``count`` shifts in opposite pairs: along the axes, and then oblique."""
    pairs = -(-count // 2)
    axial = _AXIAL * np.eye(width)[rng.permutation(width)[:pairs]]
    oblique = directions(pairs - len(axial), width, rng)
    half = np.vstack([axial, oblique * rng.uniform(*OBLIQUE, (len(oblique), 1))])
    return np.vstack([half, -half])[:count]


def targets(count: int, width: int, rng: np.random.Generator) -> Array:
    """Shifts in opposite pairs that stand for the places to which the next step could lead."""
    half = TARGET_DISTANCE * directions(min(-(-count // 2), 2 * width), width, rng)
    return np.vstack([half, -half])


def most_telling(
    model: SpectralModel, noise: float, candidates: Array, wanted: Array, count: int
) -> Array:
    """Pick one candidate after another, each to cut most the variance among the ``wanted`` values.

    A common error in those would not mislead a step, so only their differences count.
    """
    size = len(candidates)
    covariance = model.covariance(np.vstack([candidates, wanted]))
    links = covariance[size:, :size] - covariance[size:, :size].mean(axis=0)
    floor = noise + JITTER * sum(model.powers)
    variances = np.diag(covariance)[:size].copy()
    # A pivoted Cholesky factor: row k is what the k-th pick tells of each candidate.
    told, picked = np.zeros((count, size)), np.zeros(size, dtype=bool)
    for row in told:
        errors = variances.clip(0) + floor
        pick = np.argmax(np.where(picked, -1, np.einsum("tc,tc->c", links, links) / errors))
        row[:] = (covariance[pick, :size] - told[:, pick] @ told) / errors[pick] ** 0.5
        links -= np.outer(links[:, pick] / errors[pick] ** 0.5, row)
        variances -= row**2
        picked[pick] = True
    return candidates[picked]


def directions(count: int, width: int, rng: np.random.Generator) -> Array:
    """Random unit vectors, orthogonal as far as there is room."""
    sizes = np.diff([*range(0, count, width), count])
    frames = [scipy.linalg.qr(rng.normal(size=(width, n)), mode="economic")[0].T for n in sizes]
    return np.vstack([np.zeros((0, width)), *frames])
