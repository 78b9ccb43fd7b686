"""Running one round: from counts of rows to groups that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._readings import Sample
from qiskit_spectral.execution._requests import Request, Steps
from qiskit_spectral.methods._framed import framed_request
from qiskit_spectral.methods._recipe import Recipe


class Measured(NamedTuple):
    """Groups with one more round, the shots that it took, and the time of its oldest row."""

    groups: list[Group]
    spent: int = 0
    oldest: float = np.inf


@dataclass(frozen=True)
class Round:
    """So many ``counts`` of rows, shape ``(groups, kinds, scales)``, ready to run."""

    problem: Problem
    groups: Sequence[Group]
    recipe: Recipe
    counts: Array
    noise_scale: float
    precision: float | None

    def requests(self) -> dict[tuple[int, int, float], tuple[Array, Request, Array]]:
        """By group, kind and noise scale: the rows' positions, their request and their signs."""
        found = {}
        for index, kind, level in np.argwhere(self.counts).tolist():
            group, scale = self.groups[index], self.noise_scale if level else 1.0
            program = self.problem.program(scale, self.recipe.suppression)
            rows = int(group.tally(scale)[0, kind, level]) + np.arange(
                self.counts[index, kind, level]
            )
            framed = framed_request(program, group.series[kind], rows, group.labels, self.precision)
            found[index, kind, scale] = rows, *framed
        return found

    def steps(self) -> Steps[Measured]:
        pending = self.requests()
        records = (yield [request for _, request, _ in pending.values()]) if pending else []
        samples: list[dict[tuple[int, float], Sample]] = [{} for _ in self.groups]
        for (index, kind, scale), record in zip(pending, records, strict=True):
            (rows, _, signs), number = pending[index, kind, scale], self.groups[index].next_round
            shots, rounds = np.full(len(rows), record.shots), np.full(len(rows), number)
            samples[index][kind, scale] = Sample(rows, signs * record.values, signs, shots, rounds)
        binomial = self.recipe.conditions.binomial
        groups = [
            group.with_round(new, self.noise_scale, binomial) if new else group
            for group, new in zip(self.groups, samples, strict=True)
        ]
        oldest = min((record.time for record in records), default=np.inf)
        return Measured(groups, sum(record.spent for record in records), oldest)
