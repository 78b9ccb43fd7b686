"""The history filter: the spectral model of the scattered points that an optimiser visits.

Each rotation has the frequencies 0 and 1. The settings are learnt from past calls alone.
"""

from __future__ import annotations

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._draws import NOISE, variance
from qiskit_spectral.fourier._decay import Decay, box_model
from qiskit_spectral.fourier._evidence import best_scale
from qiskit_spectral.fourier._kernels import BoxKernel, gram

WINDOW = 128
_WARM_UP = 12
_RELEARN_EVERY = 16
# Frequency 1 then has 2%, 14%, 42% and 64% of a rotation's weight.
_WIDTHS = (0.47, 0.63, 1.0, 3.0)
_EXACT = 1e-20


class History:
    """The latest ``WINDOW`` values of one observable."""

    def __init__(self) -> None:
        self._angles: Array = np.zeros((0, 0))
        self._draws: Array = np.zeros((0, 0))
        self._settings: tuple[float, float] | None = None
        self._until_relearning = 0

    @property
    def nbytes(self) -> int:
        return self._angles.nbytes + self._draws.nbytes

    def filter(self, angles: Array, draws: Array) -> Array:
        """Filter estimates and their noise, one row per point, and remember them unfiltered."""
        if len(self._angles) >= _WARM_UP and self._until_relearning <= 0:
            self._settings, self._until_relearning = self._learn(), _RELEARN_EVERY
        self._until_relearning -= len(angles)
        filtered = draws.copy()
        for start in range(0, len(angles), WINDOW // 2):
            new = slice(start, start + WINDOW // 2)
            self._angles = _latest(self._angles, angles[new])
            self._draws = _latest(self._draws, draws[new])
            if self._settings and (stds := self._stds()) is not None:
                width, power = self._settings
                kernel, points = self._kernel(width)
                model = box_model(kernel, power, points, self._draws[:, 0], stds, constant=False)
                filtered[new] = model.smooth(self._draws)[-len(angles[new]) :]
        return filtered

    def _stds(self) -> Array | None:
        """The error that is new in each call, if any. What training adds is shared by all calls."""
        noise = variance(np.diff(self._draws, axis=0), NOISE).mean() / 2
        return np.full(len(self._angles), noise**0.5) if noise > _EXACT else None

    def _learn(self) -> tuple[float, float] | None:
        if (stds := self._stds()) is None:
            return None
        scales = {}
        for width in _WIDTHS:
            kernel, points = self._kernel(width)
            features = kernel.features(points)
            values = self._draws[:, 0] / stds
            scales[width] = best_scale(gram(features, features), values, unit_noise=True)
        width = min(scales, key=lambda width: scales[width].surprise)
        return width, scales[width].power * stds[0] ** 2

    def _kernel(self, width: float) -> tuple[BoxKernel, Array]:
        """A kernel over the rotations that have moved, and their angles."""
        moved = self._angles[:, np.ptp(self._angles, axis=0) > 0]
        points = moved if moved.size else np.zeros((len(moved), 1))
        count = points.shape[1]
        return Decay(np.full(count, width)).kernel([np.array([0.0, 1.0])] * count), points


def _latest(old: Array, new: Array) -> Array:
    return (np.concatenate([old, new]) if len(old) else new)[-WINDOW:].copy()
