"""Measuring groups and fitting them: the pipeline that every method shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_spectral._hashing import digest
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allocation import NOISE_SCALES, Order, fewest_rows, follow_up, pilot
from qiskit_spectral.budget._allowance import Allowance, check_size
from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.cdr._estimates import Sample
from qiskit_spectral.cdr._fitting import fit
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._regression import TermFit
from qiskit_spectral.circuits._frames import balanced_frames
from qiskit_spectral.execution._requests import Request, Steps


class Surveyed(NamedTuple):
    """Measured groups, the fit of each term, and what this took."""

    groups: Sequence[Group]
    fits: dict[str, TermFit]
    noise_scale: float
    spent: int
    oldest: float


@dataclass(frozen=True)
class Survey:
    """Groups to measure under an allowance.

    Attributes:
        noise_scale: Of the folded rows: 1 for none, or None to let the pilot decide.
    """

    problem: Problem
    groups: Sequence[Group]
    allowance: Allowance
    noise_scale: float | None

    @property
    def fewest_rows(self) -> int:
        return fewest_rows(self.groups, self.noise_scale) if self.groups else 0

    def cost(self) -> Cost:
        """What ``steps`` may spend. Refuses what the allowance or the memory cannot hold."""
        owed = self.fewest_rows
        self.allowance.check(owed)
        first = pilot(self.groups, self.allowance, self.noise_scale)
        most_rows = fewest_rows(self.groups, self._noise_scales[-1])
        shots = most_rows * self.allowance.default_shots
        if self.allowance.counts_shots:
            shots = max(self._ceiling, first.cost)
            wanted = self.allowance.rows_for(shots, len(self.groups))
            blocks = sum(series.block for group in self.groups for series in group.series)
            most_rows += int(first.rows.sum() + 2 * wanted + blocks)
        width = len(self.problem.template.quarter_turns) + max(len(g.labels) for g in self.groups)
        check_size(most_rows, width)
        rows = max(owed, int(first.rows.sum()))
        return Cost(len(self.groups), rows, most_rows, shots, self._noise_scales[-1])

    def steps(self, review: Callable[[Group, int], Group] | None = None) -> Steps[Surveyed]:
        """A pilot job, a fit that forecasts the errors, a second job, and the final fit.

        ``review`` may amend each group once its pilot rows are in, and is told their cost.
        """
        first = pilot(self.groups, self.allowance, self.noise_scale)
        groups, spent, oldest = yield from self._measure(self.groups, first)
        fresh = [review(g, spent) if review else g for g in groups if g.forecasts is None]
        fitted, fits = fit(fresh, 1)
        groups = [fitted.pop(0) if group.forecasts is None else group for group in groups]

        left = self._ceiling - first.cost if self.allowance.counts_shots else 0
        second = follow_up(groups, self.allowance, max(left, 0), self._noise_scales)
        if second.rows.any() or len(fresh) < len(groups):
            groups, more, later = yield from self._measure(groups, second)
            groups, fits = fit(groups, second.noise_scale)
            spent, oldest = spent + more, min(oldest, later)
        return Surveyed(groups, fits, second.noise_scale, spent, oldest)

    @property
    def _noise_scales(self) -> Sequence[float]:
        if self.noise_scale is not None:
            return [self.noise_scale]
        if not self.problem.foldable:
            return [1.0]
        # Where each gate costs credits, deep folding costs more than its shots suggest.
        return [scale for scale in NOISE_SCALES if scale <= 3 or not self.allowance.row_overhead]

    @property
    def _ceiling(self) -> int:
        targets = [group.targets for group in self.groups]
        return self.allowance.ceiling(targets, fewest_rows(self.groups, self._noise_scales[-1]))

    def _measure(
        self, groups: Sequence[Group], order: Order
    ) -> Steps[tuple[list[Group], int, float]]:
        groups, requests, pending = list(groups), [], []
        for index, kind, level in np.argwhere(order.rows).tolist():
            group, program = groups[index], self.problem.program(order.noise_scale if level else 1)
            series = group.series[kind]
            rows = int(group.rows_held()[kind, level]) + np.arange(order.rows[index, kind, level])
            flips = self.problem.program().flips_term(group.labels)
            frames = balanced_frames(series.seed, *series.cells(rows), flips)
            values, signs = program.rows(series.angles(rows), frames, group.labels)
            name = digest(program.key, series.seed, int(rows[0]))
            precision = self.allowance.row_precision(order.shots[kind])
            requests.append(Request(name, program.circuit, group.labels, values, precision))
            pending.append((index, kind, level, rows, signs))

        records = (yield requests) if requests else []
        for (index, kind, level, rows, signs), record in zip(pending, records, strict=True):
            sample = Sample(rows, signs * record.values, signs, np.full(len(rows), record.shots))
            groups[index] = groups[index].with_sample(kind, level, sample)
        oldest = min((record.time for record in records), default=np.inf)
        return groups, sum(record.spent for record in records), oldest
