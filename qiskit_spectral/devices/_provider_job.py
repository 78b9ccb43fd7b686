"""A provider's own jobs behind one of ours: their ids, their state and their counts."""

import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from qiskit.providers import JobStatus
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from qiskit_spectral._errors import SpectralError, SpectralWarning
from qiskit_spectral.devices._failures import Incomplete, is_lost, status_of

# The seconds before each new try at a result. After the last, the next call takes the job up.
RETRY_WAITS = (0.0, 0.5, 2.0, 8.0)
# A job of several parts has the first of these that one of them has.
_PRECEDENCE = (
    *(JobStatus.RUNNING, JobStatus.QUEUED, JobStatus.VALIDATING, JobStatus.INITIALIZING),
    *(JobStatus.CANCELLED, JobStatus.ERROR, JobStatus.DONE),
)

# Shots by outcome, whose bit i is classical bit i.
Counts = dict[int, int]


class Parcel(NamedTuple):
    """The circuits of one of the provider's jobs.

    Attributes:
        rows: The index of each circuit's setting, and that of its row.
        key: A hash of the angles and shots, by which a rerun knows the job.
    """

    rows: Sequence[tuple[int, int]]
    shots: int
    key: str


@dataclass(eq=False)
class Submission:
    """A parcel with the provider's job for it, or else with the reason why it has none."""

    parcel: Parcel
    job: Any = None
    fault: str = "A job is no longer known to the provider."

    @property
    def receipt(self) -> str:
        """What a store keeps, to find the job again."""
        return f"{self.job.job_id()} {self.parcel.key}"

    def counts(self) -> list[Counts]:
        """Wait for the counts of each circuit, which are empty for one that gave none.

        Raises:
            Incomplete: If the job will never give any.
            SpectralError: If it cannot be reached now.
        """
        if self.job is None:
            raise Incomplete(self.fault)
        result, name, sent = self._result(), self.job.job_id(), len(self.parcel.rows)
        # With another number of results, none can be matched to its circuit.
        if result is None or len(getattr(result, "results", self.parcel.rows) or ()) != sent:
            raise Incomplete(f"Job {name} ended without a result for each of its {sent} circuits.")
        return [_counts(result, index) for index in range(sent)]

    def _result(self) -> Any:
        waits = iter(RETRY_WAITS)
        while True:
            try:
                return self.job.result()
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                wait = next(waits, None)
                # A body that was cut short looks malformed too, so it gets a second try.
                if wait != RETRY_WAITS[0] and is_lost(self.job, error):
                    raise Incomplete(f"Job {self.job.job_id()} failed ({cause}).") from error
                if wait is None:
                    raise SpectralError(
                        f"Job {self.job.job_id()} could not be read ({cause}). The same call will "
                        "collect it, and not pay for it again. To give it up, call refresh()."
                    ) from error
            time.sleep(wait)


class ProviderJob:
    """All the jobs that one set of pubs took. There is one, unless a limit made it more.

    Attributes:
        offsets: For each setting, the classical bit at which its readout starts.
    """

    def __init__(self, submissions: Sequence[Submission], offsets: Sequence[int]) -> None:
        self.submissions, self.offsets = submissions, offsets
        self.accepted = [own for own in submissions if own.job is not None]

    @property
    def inner_job_ids(self) -> list[str]:
        return [str(own.job.job_id()) for own in self.accepted]

    def job_id(self) -> str:
        return ";".join(self.inner_job_ids)

    def status(self) -> JobStatus:
        found = (
            JobStatus.ERROR if own.job is None else status_of(own.job) for own in self.submissions
        )
        return min(found, key=_PRECEDENCE.index)

    def done(self) -> bool:
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self.status() == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return self.status() in JOB_FINAL_STATES

    def cancel(self) -> bool:
        """Cancel each job, and warn of those that go on."""
        going_on = [str(own.job.job_id()) for own in self.accepted if not _cancel(own.job)]
        if going_on:
            warnings.warn(
                f"The provider did not cancel {', '.join(going_on)}, which may still be billed. "
                "The same call will use the results.",
                SpectralWarning,
                stacklevel=5,
            )
        return not going_on


def _cancel(job: Any) -> bool:
    """Whether the job has stopped or will stop. Most providers return None if it will."""
    # Some have no way to cancel, and each has its own error for a job that has ended.
    with suppress(Exception):
        if job.cancel() is not False:
            return True
    with suppress(Exception):
        return status_of(job) in JOB_FINAL_STATES
    return False


def _counts(result: Any, index: int) -> Counts:
    try:
        found = result.get_counts(index)
        return {int(key.replace(" ", ""), 0 if "x" in key else 2): n for key, n in found.items()}
    except Exception:  # A circuit that failed may be marked so, be None, or lack its counts.
        return {}
