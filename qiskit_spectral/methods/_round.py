"""Running one round: from counts of rows to what each tile has measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.cdr._groups import Group, RoundRows
from qiskit_spectral.cdr._readings import TileRows
from qiskit_spectral.circuits._programs import Suppression
from qiskit_spectral.execution._requests import Request, Steps
from qiskit_spectral.methods._framed import framed_request


class Receipt(NamedTuple):
    """What some rounds have taken.

    Attributes:
        rows: The rows that were asked for.
        shots: The shots that were asked for.
        spent: The shots that were paid for, and not found in a store.
        oldest: The time of the oldest row.
    """

    rows: int = 0
    shots: int = 0
    spent: int = 0
    oldest: float = np.inf

    def plus(self, other: "Receipt") -> "Receipt":
        """Return the receipt for both."""
        return Receipt(
            rows=self.rows + other.rows,
            shots=self.shots + other.shots,
            spent=self.spent + other.spent,
            oldest=min(self.oldest, other.oldest),
        )


class _Pending(NamedTuple):
    """A request for the rows of one group, kind and noise scale, and the signs of their frames."""

    group: int
    kind: int
    noise_scale: float
    rows: Array
    request: Request
    signs: Array


@dataclass(frozen=True)
class ReadyRound:
    """Rows that are ready to run.

    Attributes:
        counts: How many to run, shape ``(groups, kinds, scales)``.
        noise_scale: That of the folded ones.
        row_shots: The shots of each.
        precision: What the inner estimator must be asked for to run those.
    """

    problem: Problem
    groups: Sequence[Group]
    suppression: Suppression
    counts: Array
    noise_scale: float
    row_shots: int
    precision: float | None

    def requests(self) -> list[Request]:
        """Return what ``steps`` would ask for."""
        return [pending.request for pending in self._pending()]

    def steps(self) -> Steps[tuple[list[RoundRows], Receipt]]:
        """Run the rows, and return those of each group and what they took."""
        asked = self._pending()
        records = (yield [pending.request for pending in asked]) if asked else []
        found: list[dict[tuple[int, float], TileRows]] = [{} for _ in self.groups]
        for (group, kind, scale, rows, _, signs), record in zip(asked, records, strict=True):
            values = record.values.reshape(len(rows), -1, signs.shape[1]) * signs[:, None]
            found[group][kind, scale] = TileRows(rows, values, signs, record.shots)
        count = int(self.counts.sum())
        spent = sum(record.spent for record in records)
        oldest = min((record.time for record in records), default=np.inf)
        return list(found), Receipt(count, count * self.row_shots, spent, oldest)

    def _pending(self) -> list[_Pending]:
        """Return a request for each group, kind of row and noise scale that has rows to run."""
        found = []
        for index, kind, level in np.argwhere(self.counts).tolist():
            group = self.groups[index]
            scale = self.noise_scale if level else 1.0
            tiling = group.mixture.tiling
            program = self.problem.program.tiled(scale, self.suppression, tiling)
            first = int(group.tally(scale)[0, kind, level])
            rows = first + np.arange(self.counts[index, kind, level])
            series, labels = group.series[kind], group.labels
            request, signs = framed_request(program, series, rows, labels, self.precision)
            if len(tiling) > 1:
                request = replace(request, labels=tiling.labels(labels))
            found.append(_Pending(index, kind, scale, rows, request, signs))
        return found
