"""The asynchronous job that our estimators return."""

from __future__ import annotations

import threading
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from contextvars import copy_context
from typing import Any

from qiskit.primitives import BasePrimitiveJob
from qiskit.providers import JobStatus

from qiskit_spectral._errors import SpectralWarning
from qiskit_spectral.devices._failures import (
    JobGroup,
    refusals_to_cancel,
    uncancelled,
    warn_uncancelled,
)


class Job(JobGroup, BasePrimitiveJob):
    """Work on a thread of its own, and the inner jobs that it has started.

    Work that is ``immediate`` waits for nothing, and is done in less time than a thread takes.
    """

    def __init__(
        self, work: Callable[[Job], Any], *, immediate: bool = False, job_id: str | None = None
    ) -> None:
        super().__init__(job_id or str(uuid.uuid4()))
        self._future: Future[Any] = Future()
        self._inner_jobs: list[Any] = []
        # By id: the inner jobs whose results have not arrived, and whether each is billed.
        self._open: dict[int, tuple[Any, bool]] = {}
        self._warnings: list[str] = []
        self._watchers: list[Callable[[list[Any]], None]] = []
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        if immediate:
            self._run(work)
        else:
            # A daemon, so that an interrupted program can exit while a device queue is long.
            # Runtime and Nexus keep the open session or project in the caller's context.
            threading.Thread(target=copy_context().run, args=(self._run, work), daemon=True).start()

    def __getstate__(self) -> dict[str, Any]:
        """A thread cannot be copied, so this waits for the job to end."""
        outcome: Any = None
        with suppress(CancelledError):
            outcome = self._future.exception() or self._future.result()
        return {
            "id": self.job_id(),
            "status": self.status(),
            "outcome": outcome,
            "warnings": list(self._warnings),
            "inner_job_ids": self.inner_job_ids,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        def replay(_: Job) -> Any:
            if state["status"] == JobStatus.DONE:
                return state["outcome"]
            raise state["outcome"] or CancelledError

        Job.__init__(self, replay, immediate=True, job_id=state["id"])
        self._warnings, self._inner_jobs = state["warnings"], state["inner_job_ids"]

    @property
    def inner_job_ids(self) -> list[str]:
        """The ids of the inner jobs so far, in the order submitted. They are the service's own."""
        return [name for job in list(self._inner_jobs) for name in _ids(job)]

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the result, and issue its warnings in the calling thread.

        An interrupt stops further jobs. Those already submitted finish, and a retry uses them.
        """
        try:
            result = self._future.result(timeout)
        except KeyboardInterrupt:
            self._stopped.set()
            raise
        except CancelledError:
            self._issue_warnings()
            raise
        self._issue_warnings()
        return result

    def status(self) -> JobStatus:
        """``RUNNING``, ``DONE``, ``ERROR`` or ``CANCELLED``."""
        if not self._future.done():
            return JobStatus.RUNNING
        if self._future.cancelled():
            return JobStatus.CANCELLED
        return JobStatus.ERROR if self._future.exception() else JobStatus.DONE

    def done(self) -> bool:
        """Whether the job has finished successfully."""
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        """Whether the job is still at work."""
        return not self._future.done()

    def cancelled(self) -> bool:
        """Whether the job was cancelled."""
        return self._future.cancelled()

    def in_final_state(self) -> bool:
        """Whether the job has ended, in any way."""
        return self._future.done()

    def cancel(self) -> bool:
        """Cancel the job and its inner jobs. Results that still arrive are kept for a retry.

        Returns:
            False if the job had ended, or if an inner job may go on. A warning then names that
            job and the cause, and another call tries again.
        """
        warn_uncancelled(refusals := self._cancel_each())
        return self.cancelled() and not refusals

    def _cancel_each(self) -> list[str]:
        if not self._future.cancel():
            return []
        with self._lock:
            self._stopped.set()
            inner_jobs = list(self._open.values())
        return [refusal for job, billed in inner_jobs for refusal in self._stop(job, billed)]

    def _stop(self, inner_job: Any, billed: bool) -> list[str]:
        if not (refusals := refusals_to_cancel(inner_job, billed)):
            self._close(inner_job)
        return refusals

    def _issue_warnings(self) -> None:
        with self._lock:
            messages, self._warnings = self._warnings, []
        for message in dict.fromkeys(messages):
            warnings.warn(message, SpectralWarning, stacklevel=3)

    def _run(self, work: Callable[[Job], Any]) -> None:
        # The future refuses an outcome once it is cancelled.
        with suppress(InvalidStateError):
            try:
                self._future.set_result(work(self))
            except CancelledError:
                self._future.cancel()
            except BaseException as error:
                self._future.set_exception(error)

    def _warn(self, message: str) -> None:
        with self._lock:
            self._warnings.append(message)

    def _check_running(self, seconds: float = 0.0) -> None:
        """Raise if the job has been stopped, or is stopped within so many seconds."""
        if self._stopped.wait(seconds):
            raise CancelledError

    def _adopt(self, inner_job: Any, billed: bool = True) -> None:
        with self._lock:
            self._inner_jobs.append(inner_job)
            self._open[id(inner_job)] = inner_job, billed
            for watcher in self._watchers:
                watcher(list(self._inner_jobs))
        if self.cancelled() and (refusals := self._stop(inner_job, billed)):
            self._warn(uncancelled(refusals))

    def _close(self, inner_job: Any) -> None:
        """Note that an inner job has ended, and so needs no cancelling."""
        with self._lock:
            self._open.pop(id(inner_job), None)

    def _retire(self, inner_job: Any) -> None:
        """Keep only the ids of an inner job that has ended. It may hold all its rows."""
        with self._lock:
            held = (_ids(job) if job is inner_job else [job] for job in self._inner_jobs)
            self._inner_jobs = [job for jobs in held for job in jobs]

    def _watch(self, watcher: Callable[[list[Any]], None]) -> None:
        """Have ``watcher`` given the inner jobs, now and whenever one is added."""
        with self._lock:
            self._watchers.append(watcher)
            if self._inner_jobs:
                watcher(list(self._inner_jobs))


def _ids(job: Any) -> list[str]:
    if isinstance(job, str):
        return [job]
    return list(getattr(job, "inner_job_ids", ())) or [job.job_id()]
