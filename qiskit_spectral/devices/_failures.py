"""Whether a job that gave no result may still give one. Only then is it worth waiting for."""

from typing import Any

from qiskit.providers import JobError, JobStatus, JobTimeoutError

from qiskit_spectral._errors import SpectralError

# What a client raises when it reads a body that is empty or malformed.
_MALFORMED = (AttributeError, LookupError, TypeError, ValueError)


class Incomplete(SpectralError):
    """A job has ended for good without all its results.

    Attributes:
        results: What would have been returned, with NaN for each value that is lost, or None.
    """

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


def is_lost(job: Any, error: Exception) -> bool:
    """Whether asking ``job`` again for the result that raised ``error`` is of no use.

    In doubt it is not, since the job would be paid for twice.
    """
    try:
        status = status_of(job)
    except Exception as refusal:
        return is_gone(refusal)
    if status in (JobStatus.ERROR, JobStatus.CANCELLED):
        return True
    unreadable = isinstance(error, _MALFORMED) and not isinstance(error, OSError | SpectralError)
    return status == JobStatus.DONE and unreadable


def is_gone(error: Exception) -> bool:
    """Whether a service has answered that a job failed, or that it knows no such job."""
    if isinstance(error, OSError | JobTimeoutError):
        return False
    # Every client has error classes of its own.
    unknown = "NotFound" in type(error).__name__ or getattr(error, "status_code", None) == 404
    return unknown or isinstance(error, LookupError | NotImplementedError) or _says_failed(error)


def status_of(job: Any) -> JobStatus:
    """The job's status as Qiskit's enumeration, which some services give by name."""
    status = job.status()
    return JobStatus[status] if isinstance(status, str) else status


def _says_failed(error: Exception) -> bool:
    return isinstance(error, JobError) and "Fail" in type(error).__name__
