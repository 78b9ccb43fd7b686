"""The device time of a job on IBM's machines, and the limits that follow for its size."""

from collections.abc import Callable
from typing import NamedTuple, Self

_USUAL_REP_DELAY = 250e-6
# What IBM's rule of thumb allows for the circuit itself, with its reset and measurement.
_CIRCUIT_SECONDS = 100e-6
# IBM ends a job after three hours. A fifth is left for rows, and for circuits that take longer.
_SHOT_SECONDS_PER_JOB = 0.8 * 3 * 3600


class Timing(NamedTuple):
    """The seconds of device time that a job takes, and that each of its rows and shots adds.

    The defaults are IBM's rule of thumb, and for a row the most that its CLOPS figures allow.

    Attributes:
        clock: In a session, which is billed by the clock: asks the service for the seconds so far.
    """

    per_job: float = 2.0
    per_row: float = 4e-3
    per_shot: float = _USUAL_REP_DELAY + _CIRCUIT_SECONDS
    clock: Callable[[], float | None] | None = None

    @classmethod
    def waiting(cls, rep_delay: float | None) -> Self:
        """For a machine that rests so many seconds between shots, or else the usual time."""
        return cls() if rep_delay is None else cls(per_shot=rep_delay + _CIRCUIT_SECONDS)

    @property
    def max_job_shots(self) -> int:
        """The most that end within the time allowed for a job."""
        return int(_SHOT_SECONDS_PER_JOB / self.per_shot)

    def of(self, jobs: int, rows: int, shots: int) -> float:
        return self.per_job * jobs + self.per_row * rows + self.per_shot * shots
