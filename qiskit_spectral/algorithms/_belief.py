"""What the batches so far say of the energy: the model, with its settings kept up to date."""

from __future__ import annotations

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral.algorithms._prior import EnergyPrior
from qiskit_spectral.fourier._evidence import best_variances
from qiskit_spectral.fourier._model import Sites, SpectralModel

# Older batches are forgotten beyond these many points, or numbers in the products' features.
# They bound a round's time and memory (benchmarks/optimizers.py).
MAX_POINTS, MAX_FEATURES = 2_000, 26_000_000
# A batch is chosen among several times its points, so that looks back less far.
_PLANNING_FEATURES = 8_000_000
# Settings are learnt from the latest batches: these many points, and three batches at least.
LEARNING_POINTS, LEARNING_BATCHES = 400, 3
# First guesses, as multiples of the variance within the first batch.
_SIGNAL, _DRIFT, _NOISE = 8.0, 0.003, 0.05
# That variance counts as at least this share of the batch's squared mean, in case it is flat.
_FLATTEST = 1e-8


class Belief:
    """Takes in batches of values. Each may be off by a constant of its own, as devices drift."""

    def __init__(self, prior: EnergyPrior) -> None:
        self._prior = prior
        self._model: SpectralModel | None = None
        # The variances of each kernel, then of the constant, a batch's drift and a value's noise.
        self._guess = self._variances = np.zeros(0)

    @property
    def noise(self) -> float:
        """The variance of one value's own error."""
        return float(self._variances[-1])

    def for_planning(self) -> SpectralModel:
        """The model by which to choose the next batch."""
        assert self._model is not None
        per_batch = (self._prior.products + 1) * len(self._model.sites.batches[-1])
        return self._model.latest(max(_PLANNING_FEATURES // per_batch, 1))

    def add(self, points: Array, values: Array) -> SpectralModel:
        """The model that has seen this batch too."""
        prior, sites = self._prior, Sites.at(self._prior.kernels, points)
        if self._model is None:
            self._guess = self._variances = _first_guess(prior, values)
        else:
            capacity = min(MAX_POINTS, MAX_FEATURES // (prior.products + 1))
            sites = self._model.sites.latest(max(capacity // len(points) - 1, 1)).extended(sites)
            values = np.append(self._model.values, values)[-len(sites) :]

        recent = sites.latest(max(LEARNING_POINTS // len(points), LEARNING_BATCHES))
        size = len(recent)
        parts = [*recent.grams, np.ones((size, size)), _same_batch(recent), np.eye(size)]
        centred = values[-size:] - prior.level
        self._variances = best_variances(parts, centred, self._guess, self._variances)
        *powers, constant, drift, noise = self._variances
        errors = drift * _same_batch(sites) + noise * np.eye(len(sites))
        self._model = SpectralModel(sites, values, powers, errors, prior.level, constant)
        return self._model


def _first_guess(prior: EnergyPrior, values: Array) -> Array:
    offset = (values.mean() - prior.level) ** 2
    spread = values.var() + _FLATTEST * offset or 1.0
    return spread * np.array([*(_SIGNAL * prior.shares), 1 + offset / spread / 4, _DRIFT, _NOISE])


def _same_batch(sites: Sites) -> Array:
    return scipy.linalg.block_diag(*(np.ones((len(batch),) * 2) for batch in sites.batches))
