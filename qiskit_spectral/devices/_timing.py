"""The device time of a job on IBM's machines, and how much of it a job may take."""

from collections.abc import Callable
from typing import NamedTuple, Self

_USUAL_REP_DELAY = 250e-6
# What IBM's rule of thumb allows for a circuit, with its reset and measurement. A shorter circuit
# is not taken to save anything.
_SHORTEST_CIRCUIT = 100e-6
# IBM ends a job after three hours, or after its max_execution_time, and bills it all the same.
LONGEST_JOB = 3 * 3600.0
# The share of that time which a job is planned to take, since the figures below are rough.
PLANNED_SHARE = 0.8


class Timing(NamedTuple):
    """The seconds of device time that a job takes, and that each of its rows and shots adds.

    The defaults are IBM's rule of thumb, and for a row the most that its CLOPS figures allow.

    Attributes:
        rep_delay: The rest between two shots.
        length: That of the circuit, with its reset and readout. ``Device.running`` sets it.
        clock: In a session, which is billed by the clock: asks the service for the seconds so far.
    """

    per_job: float = 2.0
    per_row: float = 4e-3
    rep_delay: float = _USUAL_REP_DELAY
    length: float = 0.0
    clock: Callable[[], float | None] | None = None

    @classmethod
    def waiting(cls, rep_delay: float | None) -> Self:
        """For a machine that rests so many seconds between shots, or else the usual time."""
        return cls() if rep_delay is None else cls(rep_delay=rep_delay)

    @property
    def per_shot(self) -> float:
        return self.rep_delay + max(self.length, _SHORTEST_CIRCUIT)

    def of(self, jobs: int, rows: int, shots: int) -> float:
        return self.per_job * jobs + self.per_row * rows + self.per_shot * shots
