"""Rows to measure, and how they are packed into jobs under a service's limits."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from qiskit import QuantumCircuit

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest

# What a precision of zero is worth.
EXACT_SHOTS = 1e20


@dataclass(frozen=True, eq=False)
class Request:
    """Rows of one circuit, and the observables to measure in each.

    Attributes:
        name: Identifies the circuit and the draw, the same in every process.
        values: Shape ``(rows, circuit parameters)``.
        precision: For the inner estimator; None leaves it its default.
        bases: The number of measurement bases that the observables need.
    """

    name: str
    circuit: QuantumCircuit
    labels: tuple[str, ...]
    values: Array
    precision: float | None
    bases: int = 1

    @cached_property
    def key(self) -> str:
        # Rounded, so that the last bit of another machine's arithmetic does not change it.
        return digest(self.name, self.labels, self.values.round(9) + 0.0, self.precision)

    def pub(self) -> tuple[Any, ...]:
        return self.circuit, list(self.labels), self.values[:, None, :]


class Record(NamedTuple):
    """What the device returned for a request.

    Attributes:
        values: Shape ``(rows, labels)``.
        shots: Per row and basis.
        time: When it arrived, in seconds since the epoch.
        spent: The shots that the present job paid for it: none if it was kept from before.
    """

    values: Array
    shots: float
    time: float
    spent: int = 0


Result = TypeVar("Result")
# Work that needs the device yields requests and is sent their records. It never runs a job
# itself, so the requests of many pubs can share one.
Steps = Generator[Sequence[Request], Sequence[Record], Result]


def together(works: Sequence[Steps[Result]]) -> Steps[list[Result]]:
    """Advance several pieces of work in step."""
    results: dict[int, Result] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(works)))
    while True:
        asked = {}
        for index, reply in replies.items():
            try:
                asked[index] = works[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
        if not asked:
            return [results[index] for index in range(len(works))]
        records = iter((yield [request for batch in asked.values() for request in batch]))
        replies = {index: [next(records) for _ in batch] for index, batch in asked.items()}


def drive(work: Steps[Result], measure: Callable[[Sequence[Request]], Sequence[Record]]) -> Result:
    """Run work to its end."""
    reply: Any = None
    while True:
        try:
            requests = work.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = measure(requests)


class Limits(NamedTuple):
    """The most that one inner job may hold, and the shots of a row that names no precision."""

    shots: int
    rows: int
    default_shots: int

    def split(self, request: Request) -> list[Request]:
        step = max(1, min(self.rows, self.shots // self._row_shots(request)))
        starts = range(0, len(request.values), step)
        return [replace(request, values=request.values[start : start + step]) for start in starts]

    def pack(self, requests: Iterable[Request]) -> Iterator[list[Request]]:
        """Fill jobs in order. Each has one precision, since Runtime rejects a mix."""
        by_precision: dict[float | None, list[Request]] = {}
        for request in requests:
            by_precision.setdefault(request.precision, []).append(request)
        for alike in by_precision.values():
            job: list[Request] = []
            rows = shots = 0
            for request in alike:
                size = len(request.values)
                cost = size * self._row_shots(request)
                rows, shots = rows + size, shots + cost
                if job and (rows > self.rows or shots > self.shots):
                    yield job
                    job, rows, shots = [], size, cost
                job.append(request)
            yield job

    def _row_shots(self, request: Request) -> int:
        shots = round(request.precision**-2) if request.precision else self.default_shots
        return request.bases * max(shots, 1)
