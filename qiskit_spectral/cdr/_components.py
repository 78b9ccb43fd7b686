"""The two kinds of number that a term is fitted as: values at points, or Fourier coefficients."""

from typing import Any

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.fourier._filters import Shrinkage

# Keeps a term that looks absent worth some shots.
_LEAST_POWER = 1e-4
# Earlier calls count as so many points in a term's power: steadier, but slower to follow a loop.
_PAST_POINTS = 8


class PointValues:
    """Each stands for itself."""

    @staticmethod
    def mean_square(squares: Array) -> Any:
        """Over the last axis."""
        return squares.sum(axis=-1) / squares.shape[-1]

    def powers(self, squares: Array, past: float | None) -> tuple[float, Array]:
        """The mean square of a term and the expected one of each component, from noisy squares."""
        power = _power(self.mean_square(squares))
        if past is not None:
            power += (past - power) / (1 + len(squares) / _PAST_POINTS)
        return power, np.full(len(squares), power)

    @staticmethod
    def shrinkage(scores: Array) -> Shrinkage | None:
        return None


class Coefficients:
    """Their squares add up, by Parseval, and many of them are nearly zero."""

    @staticmethod
    def mean_square(squares: Array) -> Any:
        return squares.sum(axis=-1)

    def powers(self, squares: Array, past: float | None) -> tuple[float, Array]:
        power = _power(self.mean_square(squares))
        return power, (np.maximum(squares, 0) + power / len(squares)) / 2

    shrinkage = Shrinkage


def _power(mean_square: float) -> float:
    return min(max(float(mean_square), _LEAST_POWER), 1.0)


Components = PointValues | Coefficients
