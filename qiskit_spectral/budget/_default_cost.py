"""What is spent when the user gives neither a budget nor a precision.

The unit is a row of the bare estimator: one point in one basis at its default shots. A first call
costs at most 25 times the bare one, and a loop of 200 calls at most 1.5 times.
"""

from dataclasses import dataclass

from qiskit_spectral.circuits._query import Query

FIRST_CALL = 25
_LOOP, _LOOP_CALLS = 1.5, 200
# Later calls pay for their points, and for the training rows that follow the drift.
_LATER_CALL = 1.3
# Training, per basis, in a first call. With _LATER_CALL it keeps a loop under _LOOP.
_TRAINING = 20
# A landscape as precise as the bare estimator takes about this many rows for each unknown.
_PER_UNKNOWN = 1.5


def bare_rows(query: Query, bases: int) -> int:
    """The fewest rows that the bare estimator would run, if all terms take so many bases."""
    complete = len(query.point_of) == len(query.points) * len(query.observables)
    return len(query.points) * (bases if complete else 1)


def rows_for_points(bare: float, untrained_bases: int) -> float:
    return _LATER_CALL * bare + _TRAINING * untrained_bases


def rows_for_landscape(unknowns: int, bases: int) -> float:
    return max(_PER_UNKNOWN * unknowns, FIRST_CALL * bases)


@dataclass
class Account:
    """The calls on one circuit that went point by point, in bare rows."""

    bare: float = 0.0
    spent: float = 0.0

    def allows(self, landscape: float, bare: int) -> bool:
        """Whether a landscape fits in one call, or the points have cost as much as it would."""
        if landscape <= FIRST_CALL * bare:
            return True
        loop = max(self.bare + bare, _LOOP_CALLS * bare)
        return landscape <= self.spent and self.spent + landscape <= _LOOP * loop
