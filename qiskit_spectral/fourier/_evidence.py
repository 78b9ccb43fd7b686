"""Learning the model's settings: those under which the measured values are least surprising.

*Surprise* is minus the log of the marginal likelihood, up to a constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.fourier._model import JITTER

# How many ratios of signal to noise variance are tried.
_TRIES = 100
# How far a learnt variance may lie from its first guess, as a factor either way.
_WIDEST_FACTOR = 1e9
# The spread of the prior on the log of each variance: so wide that it only settles ties.
_LOG_SPREAD = 4.0
# Each round starts from the last one's answer, so a few steps keep up with the data.
_STEPS = 8


class Scale(NamedTuple):
    """The variances of signal and noise that suit one kernel best, and the surprise left."""

    surprise: float
    power: float
    noise: float


def best_scale(gram: Array, values: Array, *, unit_noise: bool) -> Scale:
    """Fit values ~ N(0, power × ``gram`` + noise × I), with the noise held at 1 or free."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    squares = (values @ vectors) ** 2
    ratios = np.geomspace(1e-4, 1e4 * (1 + squares.mean()) if unit_noise else 1 / JITTER, _TRIES)
    variances = 1 + ratios[:, None] * np.maximum(eigenvalues, JITTER * eigenvalues.mean())
    misfits = np.mean(squares / variances, axis=1)
    noises = np.ones(len(ratios)) if unit_noise else misfits + TINY
    surprises = len(values) * (misfits / noises + np.log(noises)) + np.log(variances).sum(axis=1)
    best = np.argmin(surprises)
    return Scale(surprises[best] / 2, ratios[best] * noises[best], noises[best])


def best_variances(parts: Sequence[Array], values: Array, guess: Array, start: Array) -> Array:
    """Fit values ~ N(0, Σᵢ vᵢ ``parts[i]``) from v = ``start``, with a prior around ``guess``."""
    stack = np.array(parts)

    def surprise(logs: Array) -> tuple[float, Array]:
        variances = guess * np.exp(logs)
        total = np.tensordot(variances, stack, axes=1)
        total[np.diag_indices_from(total)] *= 1 + JITTER
        factor = scipy.linalg.cholesky(total, lower=True, check_finite=False)
        inverse, _ = scipy.linalg.lapack.dpotri(factor, lower=True)
        inverse += np.tril(inverse, -1).T
        weights = inverse @ values
        slopes = variances * np.tensordot(stack, inverse - np.outer(weights, weights)) / 2
        # The prior grows only linearly far out, so that exact data can take the noise to nothing.
        distances = np.hypot(1, logs / _LOG_SPREAD)
        value = values @ weights / 2 + np.log(np.diag(factor)).sum() + distances.sum()
        return value, slopes + logs / _LOG_SPREAD**2 / distances

    reach = np.log(_WIDEST_FACTOR)
    found = scipy.optimize.minimize(
        surprise,
        np.log(start / guess),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-reach, reach)] * len(guess),
        options={"maxfun": _STEPS, "maxiter": _STEPS, "gtol": 0.1},
    )
    return guess * np.exp(found.x)
