"""Measuring groups and fitting them: the rounds that the landscape and point methods share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allocation import (
    NOISE_SCALES,
    NOISIEST_FRAMES,
    STRETCH,
    Order,
    fewest_rows,
    follow_up,
    pilot,
)
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance, check_size
from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.cdr._estimates import Sample
from qiskit_spectral.cdr._fitting import brought_up_to_date, fit
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._regression import TermFit
from qiskit_spectral.execution._requests import Request, Steps
from qiskit_spectral.methods._framed import framed_request
from qiskit_spectral.methods._memory import Findings
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._trial import Trial

# Twirling gives a two-qubit gate about this many more angles.
_SLOTS_PER_GATE = 4
# Where each gate costs credits, deeper folding costs more than its shots suggest.
_DEAREST_SCALE = 3


class Surveyed(NamedTuple):
    """Measured groups, the fit of each term, and what this took.

    Attributes:
        jump: By what share the device's damping had moved since earlier rows, if it jumped.
    """

    groups: Sequence[Group]
    fits: dict[str, TermFit]
    recipe: Recipe
    spent: int
    oldest: float
    jump: float


class _Round(NamedTuple):
    """New samples, by group and then by kind of row and noise scale."""

    samples: list[dict[tuple[int, int], Sample]]
    spent: int
    oldest: float


@dataclass(frozen=True)
class Survey:
    """Groups to measure under an allowance."""

    problem: Problem
    groups: Sequence[Group]
    allowance: Allowance
    recipe: Recipe

    @cached_property
    def fewest_rows(self) -> int:
        return fewest_rows(self.groups, self.recipe.noise_scale) if self.groups else 0

    def cost(self) -> Cost:
        """What ``steps`` may spend. Refuses what the allowance or the memory cannot hold."""
        survey, deepest = self._covered(), self._noise_scales[-1]
        allowance, trial = survey.allowance, survey._trial()
        first = survey._pilot()
        tried = (trial.size if trial else 0) + allowance.unsure
        most_rows = fewest_rows(self.groups, deepest) + tried
        shots = most_rows * allowance.default_shots
        if allowance.counts_shots:
            shots = max(survey._ceiling, first.cost)
            wanted = max(
                STRETCH ** (not allowance.row_price) * allowance.rows_for(shots, len(self.groups)),
                allowance.fine_rows(shots, NOISIEST_FRAMES, self._width),
            )
            blocks = sum(series.block for group in self.groups for series in group.series)
            most_rows += int(first.rows.sum() + wanted + blocks)
        width = len(self.problem.template.quarter_turns) + max(len(g.labels) for g in self.groups)
        check_size(most_rows, width)
        rows = max(self.fewest_rows, int(first.rows.sum())) + tried
        return Cost(len(self.groups), rows, most_rows, shots, deepest)

    def steps(
        self, findings: Findings, review: Callable[[Group, int], Group] | None = None
    ) -> Steps[Surveyed]:
        """Settle the recipe, then measure by it.

        ``review`` may amend each group once its pilot rows are in, and is told their cost.
        """
        survey, probed = yield from self._probed(findings)
        verdict, tried, reserved = None, 0, 0
        if trial := survey._trial():
            verdict, tried = yield from trial.steps(self.problem, survey.allowance)
            reserved = trial.size * trial.shots
        survey = replace(survey, recipe=self.recipe.settled(verdict))
        return (yield from survey._rounds(review, probed + tried, reserved))

    def pilot_requests(self) -> list[Request]:
        return [request for _, _, request, _ in self._requests(self.groups, self._pilot())]

    def _rounds(
        self, review: Callable[[Group, int], Group] | None, spent: int, reserved: int
    ) -> Steps[Surveyed]:
        """A pilot, a fit that forecasts the errors, a second round, and the final fit."""
        allowance = self.allowance
        if allowance.budget is not None:
            allowance = replace(allowance, budget=allowance.budget - reserved)
        first = pilot(self.groups, allowance, self.recipe.noise_scale, self._width)
        samples, more, oldest = yield from self._measure(self.groups, first)
        groups = [group.with_samples(own) for group, own in zip(self.groups, samples, strict=True)]
        spent += more
        fresh = [review(g, spent) if review else g for g in groups if g.forecasts is None]
        fitted, fits = self._fit(fresh, 1)
        groups = [fitted.pop(0) if group.forecasts is None else group for group in groups]

        left = self._ceiling - reserved - first.cost if allowance.counts_shots else 0
        second = follow_up(groups, allowance, max(left, 0), self._noise_scales, self._width)
        jump = 0.0
        if second.rows.any() or len(fresh) < len(groups):
            samples, more, later = yield from self._measure(groups, second)
            groups, jump = brought_up_to_date(groups, samples, allowance.device.recalibrates)
            groups, fits = self._fit(groups, second.noise_scale)
            spent, oldest = spent + more, min(oldest, later)
        recipe = replace(self.recipe, noise_scale=second.noise_scale)
        return Surveyed(groups, fits, recipe, spent, oldest, jump)

    def _probed(self, findings: Findings) -> Steps[tuple["Survey", int]]:
        """Run one row at the inner default, if our own budget rests on a guess at it."""
        spent, probes = 0, self.allowance.unsure and findings.default_shots is None
        if probes:
            group = self.groups[0]
            rows, program = np.zeros(1, dtype=int), self.problem.program()
            request, _ = framed_request(program, group.targets, rows, group.labels, None, "probe")
            (record,) = yield [request]
            findings.default_shots, spent = record.shots, record.spent
        allowance = self.allowance.knowing(findings.default_shots or 0, probes)
        return replace(self, allowance=allowance)._covered(), spent

    def _covered(self) -> "Survey":
        return replace(self, allowance=self.allowance.covering(self.fewest_rows))

    def _trial(self) -> Trial | None:
        spare = (self.allowance.budget or np.inf) - self.fewest_rows * MIN_SHOTS
        return Trial.of(self.groups, self.recipe.candidates, self.allowance, spare)

    def _pilot(self) -> Order:
        return pilot(self.groups, self.allowance, self.recipe.noise_scale, self._width)

    def _fit(
        self, groups: Sequence[Group], noise_scale: float
    ) -> tuple[list[Group], dict[str, TermFit]]:
        return fit(groups, noise_scale, self.recipe.unvouched, self.allowance.device.recalibrates)

    @property
    def _noise_scales(self) -> Sequence[float]:
        if self.recipe.noise_scale is not None:
            return [self.recipe.noise_scale]
        if not self.problem.foldable:
            return [1.0]
        return [s for s in NOISE_SCALES if s <= _DEAREST_SCALE or not self.allowance.row_price]

    @property
    def _ceiling(self) -> int:
        targets = [group.targets for group in self.groups]
        return self.allowance.ceiling(targets, fewest_rows(self.groups, self._noise_scales[-1]))

    @cached_property
    def _width(self) -> int:
        """About how many numbers a row takes, in its request and in the fit."""
        template = self.problem.template
        pairs = sum(len(gate.qubits) == 2 for gate in template.gates)
        fitted = max(group.targets.row_width(len(group.labels)) for group in self.groups)
        return len(template.quarter_turns) + 2 * _SLOTS_PER_GATE * pairs + fitted

    def _requests(
        self, groups: Sequence[Group], order: Order
    ) -> Iterator[tuple[tuple[int, int, int], Array, Request, Array]]:
        precision = self.allowance.row_precision(order.shots)
        for index, kind, level in np.argwhere(order.rows).tolist():
            group, scale = groups[index], order.noise_scale if level else 1
            program = self.problem.program(scale, self.recipe.suppression)
            rows = int(group.rows_held()[kind, level]) + np.arange(order.rows[index, kind, level])
            framed = framed_request(program, group.series[kind], rows, group.labels, precision)
            yield (index, kind, level), rows, *framed

    def _measure(self, groups: Sequence[Group], order: Order) -> Steps[_Round]:
        pending = list(self._requests(groups, order))
        records = (yield [request for _, _, request, _ in pending]) if pending else []
        samples: list[dict[tuple[int, int], Sample]] = [{} for _ in groups]
        for ((index, kind, level), rows, _, signs), record in zip(pending, records, strict=True):
            values, shots = signs * record.values, np.full(len(rows), record.shots)
            samples[index][kind, level] = Sample(rows, values, signs, shots, np.ones_like(values))
        oldest = min((record.time for record in records), default=np.inf)
        return _Round(samples, sum(record.spent for record in records), oldest)
