"""The values as they were measured: a check on the model that does not rest on it."""

from __future__ import annotations

import numpy as np
import scipy

from qiskit_spectral._arrays import Array

# The chance that noise alone makes one of a run's values look clearly lower than its result.
_FALSE_ALARM = 0.01


class LowestValue:
    """The lowest value so far, and how far values differ when a point is measured again.

    The model's own noise cannot tell that difference, since it includes whatever the model fails
    to fit. Nor can copies within a call, which a mitigating estimator merges.

    Attributes:
        point: Where the lowest value was measured.
        value: That value.
        differences: Between the two values of each point that two calls have measured.
    """

    def __init__(self) -> None:
        self.point, self.value, self._count = np.zeros(0), np.inf, 0
        self.differences: list[float] = []

    def add(self, points: Array, values: Array) -> None:
        self._count += len(values)
        if values.min() < self.value:
            self.point, self.value = points[values.argmin()].copy(), float(values.min())

    def is_clearly_below(self, value: float) -> bool:
        """Whether the lowest value is further below this one than the noise can explain."""
        spread = np.sqrt(np.mean(np.square(self.differences)))
        errors = scipy.stats.t.isf(_FALSE_ALARM / self._count, len(self.differences))
        return bool(self.value + errors * spread < value)
