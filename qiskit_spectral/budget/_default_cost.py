"""What is spent when the user gives neither a budget nor a precision.

The unit is a row of the bare estimator: one point in one basis at its default shots. A first call
costs at most 25 times the bare one, and a loop of 200 calls at most 1.5 times. Where the default is
above Qiskit's, a call is held to three times the bare cost or its cost at Qiskit's default.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_spectral.circuits._query import Query
from qiskit_spectral.devices._device import DEFAULT_SHOTS

FIRST_CALL, _ANY_CALL = 25, 3
_LOOP, _LOOP_CALLS = 1.5, 200
# Later calls pay for their points, and for the training rows that follow the drift.
_LATER_CALL = 1.3
# Training, per basis, in a first call. With _LATER_CALL it keeps a loop under _LOOP.
_TRAINING = 20
# A landscape as precise as the bare estimator takes about this many rows for each unknown. It
# serves many calls, so it takes twice that if it may.
_PER_UNKNOWN = 1.5


class DefaultCost(NamedTuple):
    """So many ``rows``, in place of the ``bare`` rows that the inner estimator would run."""

    rows: float = 0.0
    bare: float = math.inf

    def shots(self, default_shots: int) -> int:
        cap = max(_ANY_CALL * self.bare * default_shots, self.rows * DEFAULT_SHOTS)
        return int(min(self.rows * default_shots, cap))


def bare_rows(query: Query, bases: int) -> int:
    """The fewest rows that the bare estimator would run, if all terms take so many bases."""
    complete = len(query.point_of) == len(query.points) * len(query.observables)
    return len(query.points) * (bases if complete else 1)


def cost_of_points(bare: float, untrained_bases: int) -> DefaultCost:
    return DefaultCost(_LATER_CALL * bare + _TRAINING * untrained_bases, bare)


def rows_for_landscape(unknowns: int, bases: int) -> float:
    return max(_PER_UNKNOWN * unknowns, FIRST_CALL * bases)


@dataclass
class Account:
    """The calls on one circuit that went point by point, in bare rows."""

    bare: float = 0.0
    spent: float = 0.0

    def allows(self, landscape: float, bare: int, default_shots: int) -> bool:
        """Whether a landscape fits in one call, or the points have cost as much as it would."""
        if landscape * default_shots <= DefaultCost(FIRST_CALL * bare, bare).shots(default_shots):
            return True
        loop = max(self.bare + bare, _LOOP_CALLS * bare)
        return landscape <= self.spent and self.spent + landscape <= _LOOP * loop

    def cost_of_landscape(self, needed: float, bare: int, optional: bool) -> DefaultCost:
        """For a landscape that needs so many rows, and that is ``optional`` or was asked for."""
        most = max(FIRST_CALL * bare or math.inf, needed * optional)
        return DefaultCost(min(2 * needed, most), (bare + self.spent) or math.inf)
