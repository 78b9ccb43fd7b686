"""The history filter: a band-pass filter for the scattered points that an optimiser visits.

A Gaussian process whose kernel has one factor 1 - ρ + ρ cos Δφ per rotation has exactly the
frequencies that the circuit can hold. Its two settings are learnt from past calls alone.
"""

from collections import deque
from itertools import product

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._estimates import variance

WINDOW = 128
_WARM_UP = 12
_RELEARN_EVERY = 16
_SENSITIVITIES = (0.05, 0.15, 0.4, 0.8)
_POWER_FACTORS = (1.0, 8.0, 64.0, 512.0)
_EXACT = 1e-20


class History:
    """The latest ``WINDOW`` values of one observable."""

    def __init__(self) -> None:
        self._angles: deque[Array] = deque(maxlen=WINDOW)
        self._replicas: deque[Array] = deque(maxlen=WINDOW)
        self._kernels = np.zeros((len(_SENSITIVITIES), 0, 0))
        self._settings = (0, 1.0)
        self._until_relearning = 0

    @property
    def nbytes(self) -> int:
        return self._kernels.nbytes + sum(a.nbytes for a in (*self._angles, *self._replicas))

    def filter(self, angles: Array, replicas: Array) -> Array:
        """Filter rows of replicas, one row per point, and remember them unfiltered."""
        if len(self._angles) >= _WARM_UP and self._until_relearning <= 0:
            self._settings, self._until_relearning = self._learn(), _RELEARN_EVERY
        ready = len(self._angles) >= _WARM_UP
        filtered = replicas.copy()
        for index, (point, own) in enumerate(zip(angles, replicas, strict=True)):
            self._remember(point, own.copy())
            if ready and self._noise() > _EXACT:
                filtered[index] = self._latest_posterior()
        self._until_relearning -= len(angles)
        return filtered

    def _remember(self, point: Array, replicas: Array) -> None:
        kept = slice(1, None) if len(self._angles) == WINDOW else slice(None)
        self._angles.append(point)
        self._replicas.append(replicas)
        distance = 1 - np.cos(np.array(self._angles) - point)
        row = np.prod(1 - np.multiply.outer(_SENSITIVITIES, distance), axis=-1)
        self._kernels = np.pad(self._kernels[:, kept, kept], ((0, 0), (0, 1), (0, 1)))
        self._kernels[:, -1, :] = self._kernels[:, :, -1] = row

    def _noise(self) -> float:
        """The variance that is new in each call. What training adds is shared by all calls."""
        replicas = np.array(self._replicas)
        return float(variance(np.diff(replicas, axis=0).T).mean() / 2)

    def _learn(self) -> tuple[int, float]:
        values, noise = np.array(self._replicas)[:, 0], self._noise() + _EXACT
        power = np.mean(values**2) + noise

        def surprise(settings: tuple[int, float]) -> float:
            factor = self._factor(settings, noise)
            return float(
                values @ scipy.linalg.cho_solve(factor, values) / 2
                + np.log(np.diag(factor[0])).sum()
            )

        powers = [power * factor / 8 for factor in _POWER_FACTORS]
        return min(product(range(len(_SENSITIVITIES)), powers), key=surprise)

    def _latest_posterior(self) -> Array:
        sensitivity, power = self._settings
        factor = self._factor(self._settings, self._noise())
        weights = scipy.linalg.cho_solve(factor, power * self._kernels[sensitivity, -1])
        return weights @ np.array(self._replicas)

    def _factor(self, settings: tuple[int, float], noise: float) -> tuple[Array, bool]:
        sensitivity, power = settings
        ridge = (noise + 1e-10 * power) * np.eye(len(self._angles))
        return scipy.linalg.cho_factor(power * self._kernels[sensitivity] + ridge)
