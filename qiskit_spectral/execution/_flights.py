"""The inner jobs of a round, from their submission to their end."""

import gc
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple, Self

from qiskit_spectral.devices._progress import listener
from qiskit_spectral.devices._throttling import waiter
from qiskit_spectral.execution._batches import Batch
from qiskit_spectral.execution._job import Job
from qiskit_spectral.execution._progress import Progress

# As shares of a full job's memory: what the jobs in flight may hold when one more is built, what
# makes a job worth forgetting once it has ended, and what is sent between garbage collections.
_MOST_HELD, _HEAVY, _MOST_UNCOLLECTED = 0.5, 0.05, 0.25


class _Flight(NamedTuple):
    batch: Batch
    inner_job: Any
    circuits: int


class Flights:
    """Shows the progress of a round, and keeps the rows of its jobs from piling up in memory.

    Leaving the context waits for every job.

    Attributes:
        futures: One for each job, which ends when its results are kept.
    """

    def __init__(self, job: Job, circuits: int, progress: bool | None) -> None:
        self._job, self._progress = job, Progress(circuits, progress)
        self._pending: dict[Future[None], _Flight] = {}
        # The circuits that are done, and those of them that the next job simulated on submission.
        self._done = self._simulated = 0.0
        self._uncollected = 0.0
        self.futures: list[Future[None]] = []

    def __enter__(self) -> Self:
        self._tokens = listener.set(self._advance), waiter.set(self._pause)
        return self

    def __exit__(self, *_: object) -> None:
        listener.reset(self._tokens[0])
        waiter.reset(self._tokens[1])
        try:
            self._wait_while(lambda: bool(self._pending))
        finally:
            self._progress.close()
        self._job._check_running()

    def add(self, future: Future[None], batch: Batch, inner_job: Any) -> None:
        """Follow a job. Returns when there is room to build the next."""
        self.futures.append(future)
        self._pending[future] = _Flight(batch, inner_job, 0 if self._simulated else batch.circuits)
        self._simulated = 0
        self._wait_while(self._is_full)
        self._uncollected += batch.memory
        if self._uncollected > _MOST_UNCOLLECTED:
            # Clients leave circuits in reference cycles, and Python cannot see how large they are.
            gc.collect()
            self._uncollected = 0.0

    def _is_full(self) -> bool:
        batches = (flight.batch for flight in self._pending.values())
        return sum(batch.memory for batch in batches if batch.is_held) > _MOST_HELD

    def _wait_while(self, condition: Callable[[], bool]) -> None:
        while True:
            for future in [future for future in self._pending if future.done()]:
                flight = self._pending.pop(future)
                self._done += flight.circuits
                if flight.batch.memory > _HEAVY and future.exception() is None:
                    self._job._retire(flight.inner_job)
            if not condition():
                return
            if not wait(self._pending, self._progress.interval, FIRST_COMPLETED).done:
                self._progress.show(self._done)

    def _advance(self, circuits: float) -> None:
        self._job._check_running()
        self._done += circuits
        self._simulated += circuits
        self._progress.show(self._done, simulating=True)

    def _pause(self, seconds: float) -> None:
        """Wait out a service's limit on new jobs, unless the call is cancelled meanwhile."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            arrived = (flight for future, flight in list(self._pending.items()) if future.done())
            self._progress.show(self._done + sum(flight.circuits for flight in arrived), wait=left)
            self._job._check_running(min(left, self._progress.interval))
