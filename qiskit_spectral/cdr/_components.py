"""The two kinds of number that a term is fitted as: values at points, or Fourier coefficients."""

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.fourier._filters import Shrinkage

# The range of a term's mean square. The floor keeps a term that looks absent worth some shots.
_POWERS = 1e-4, 1.0
# Earlier calls count as so many points in a term's power: steadier, but slower to follow a loop.
_PAST_POINTS = 8


class PointValues:
    """Each stands for itself."""

    @staticmethod
    def mean_square(squares: Array) -> float:
        return float(squares.mean())

    def powers(self, squares: Array, past: float | None) -> tuple[float, Array]:
        """The mean square of a term and the expected one of each component, from noisy squares."""
        power = float(np.clip(self.mean_square(squares), *_POWERS))
        if past is not None:
            power += (past - power) / (1 + len(squares) / _PAST_POINTS)
        return power, np.full(len(squares), power)

    @staticmethod
    def shrinkage(scores: Array) -> Shrinkage | None:
        return None


class Coefficients:
    """Their squares add up, by Parseval, and many of them are nearly zero."""

    @staticmethod
    def mean_square(squares: Array) -> float:
        return float(squares.sum())

    def powers(self, squares: Array, past: float | None) -> tuple[float, Array]:
        power = float(np.clip(self.mean_square(squares), *_POWERS))
        return power, (np.maximum(squares, 0) + power / len(squares)) / 2

    shrinkage = Shrinkage


Components = PointValues | Coefficients
