"""A provider's own jobs behind one of ours: their ids, their state and their counts."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from qiskit.providers import JobStatus
from qiskit.providers.jobstatus import JOB_FINAL_STATES

from qiskit_spectral.devices._failures import (
    Incomplete,
    JobGroup,
    described,
    is_lost,
    refusals_to_cancel,
    status_of,
    unread,
)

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
        """Wait for the counts of each circuit, which are empty for one that has failed.

        Raises:
            Incomplete: If the provider says that the job will never give any.
            SpectralError: If it cannot be reached now, or its answer cannot be read.
        """
        if self.job is None:
            raise Incomplete(self.fault)
        waits = iter(RETRY_WAITS)
        while True:
            try:
                return _all_counts(self.job.result(), len(self.parcel.rows))
            except Exception as error:
                name = self.job.job_id()
                if is_lost(self.job):
                    raise Incomplete(f"Job {name} failed ({described(error)}).") from error
                if (wait := next(waits, None)) is None:
                    raise unread(name, error) from error
            time.sleep(wait)


class ProviderJob(JobGroup):
    """All the jobs that one set of pubs took. There is one, unless a limit made it more.

    Attributes:
        offsets: For each setting, the classical bit at which its readout starts.
    """

    def __init__(self, submissions: Sequence[Submission], offsets: Sequence[int]) -> None:
        self.submissions, self.offsets = submissions, offsets
        self.accepted = [part for part in submissions if part.job is not None]

    @property
    def inner_job_ids(self) -> list[str]:
        return [str(part.job.job_id()) for part in self.accepted]

    def job_id(self) -> str:
        return ";".join(self.inner_job_ids)

    def status(self) -> JobStatus:
        # A status that is not known is not the end of a job.
        found = (
            JobStatus.ERROR if part.job is None else status_of(part.job) or JobStatus.RUNNING
            for part in self.submissions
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

    def _cancel_each(self) -> list[str]:
        return [refusal for part in self.accepted for refusal in refusals_to_cancel(part.job)]


def _all_counts(result: Any, circuits: int) -> list[Counts]:
    # A provider's own class of result may have only get_counts.
    experiments = [] if result is None else getattr(result, "results", [result] * circuits) or []
    if len(experiments) != circuits:
        # None of them can be matched to its circuit.
        raise ValueError(f"it has {len(experiments)} results for {circuits} circuits")
    return [_counts(result, index, experiment) for index, experiment in enumerate(experiments)]


def _counts(result: Any, index: int, experiment: Any) -> Counts:
    """Return one circuit's counts, or none if the provider marks that circuit as failed."""
    try:
        found = result.get_counts(index)
    except Exception:
        if experiment is None or not getattr(experiment, "success", True):
            return {}
        # Qiskit's reader knows only keys that are text.
        if (found := getattr(getattr(experiment, "data", None), "counts", None)) is None:
            raise
    counts: Counter[int] = Counter()
    for key, shots in found.items():
        if not shots >= 0:
            raise ValueError(f"outcome {key!r} has {shots} shots")
        counts[_outcome(key)] += shots
    return counts


def _outcome(key: Any) -> int:
    """Read an integer, or its text in binary or, after 0x, in hexadecimal."""
    if isinstance(key, str):
        key = int(key.replace(" ", ""), 16 if "x" in key.lower() else 2)
    if not isinstance(key, Integral) or int(key) < 0:
        raise ValueError(f"{key!r} is not an outcome")
    return int(key)
