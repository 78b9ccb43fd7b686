"""Share out the shots, measure and infer: the steps that the landscape and point methods share.

A survey is one round of jobs, which takes the order with the least expected error. A first round
comes before it only for a pilot, whose fit replaces the forecast, or to find a hidden default.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allocation import Allocator, Order, allocator_for
from qiskit_spectral.budget._budget import Budget, Demand
from qiskit_spectral.budget._cost import Cost, Forecast, Quote
from qiskit_spectral.budget._forecast import forecast, shots_for_folding
from qiskit_spectral.budget._rates import check_size
from qiskit_spectral.cdr._groups import Group, RoundRows, Stage
from qiskit_spectral.cdr._inference import TermFit, infer, with_new_outlooks
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.execution._requests import EXACT_SHOTS, Request, Steps, together
from qiskit_spectral.methods._framed import framed_request
from qiskit_spectral.methods._memory import Findings, RowSizes
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._round import ReadyRound, Receipt

# Twirling gives a two-qubit gate about this many more angles.
_SLOTS_PER_GATE = 8
# Damping that moves by more than this share has jumped, and paths may be damped in new proportions.
_JUMP = 0.1

Review = Callable[[Group, int], Group]


class Surveyed(NamedTuple):
    """Measured groups and the fit of each term.

    Attributes:
        recipe: With the noise scale that was chosen.
        receipt: What all rounds have taken.
        jump: By what share the device's damping had moved since earlier rows, if it jumped.
        shots_for_folding: The shots that new terms would need for folding, if they got too few.
    """

    groups: Sequence[Group]
    fits: dict[str, TermFit]
    recipe: Recipe
    receipt: Receipt = Receipt()
    jump: float = 0.0
    shots_for_folding: int | None = None


@dataclass(frozen=True)
class Survey:
    """Groups to measure under a budget.

    Attributes:
        review: May amend each group once its first rows are in, and is told their cost.
        receipt: What a first round has taken.
    """

    problem: Problem
    groups: Sequence[Group]
    budget: Budget
    demand: Demand
    recipe: Recipe
    review: Review | None = None
    receipt: Receipt = field(default_factory=Receipt)

    @property
    def fewest_rows(self) -> int:
        """The rows that are certain to run."""
        return self._allocator.fewest_rows if self.groups else 0

    @property
    def has_first_round(self) -> bool:
        """Whether something must be measured before the shots are shared out."""
        return bool(self.budget.probe_shots or self._pilot)

    @cached_property
    def order(self) -> Order:
        """The best use of the shots that are left."""
        return self._allocator.best(self.receipt.shots + self.budget.probe_shots)

    def cost(self) -> Cost:
        """Return what the rounds may spend, or refuse what the budget or memory cannot hold."""
        cost = self._allocator.cost(self._pilot)
        probes = 1 if self.budget.probe_shots else 0
        check_size(cost.most_rows, "circuits", max(len(group.labels) for group in self.groups))
        return cost._replace(
            fewest_rows=cost.fewest_rows + probes,
            most_rows=cost.most_rows + probes,
            rounds=2 if self.has_first_round else 1,
        )

    def quote(self) -> Quote:
        """Return what the rounds are expected to cost."""
        rows = int(self.order.rows(self.order.row_shots).sum())
        return self.budget.quote(self.demand, self.order.shots, rows)

    def forecast(self, observables: Sequence[Terms], kept: float = 1.0) -> Forecast:
        """Return what to expect, if a filter keeps only this share of the unknowns."""
        groups = [group.with_filter(kept) for group in self.groups]
        errors = replace(self._allocator, groups=groups).errors(self.order)
        return forecast(self.problem, groups, errors, observables)

    def requests(self) -> list[Request]:
        """Return what the last round would ask for, were there no other pub."""
        return self._round(self.order, self.order.row_shots).requests()

    def steps(self, findings: Findings, sizes: RowSizes) -> Steps[Surveyed]:
        """Run all rounds, and fit their rows."""
        survey = yield from self.first_round(findings, sizes)
        rows, receipt = yield from survey.last_round(sizes)
        return survey.fit(survey.groups, rows, receipt)

    def first_round(self, findings: Findings, sizes: RowSizes) -> Steps[Survey]:
        """Return the survey once any pilot's rows are in, and the inner default is known."""
        if (budget := self.budget.knowing(findings.default_shots)) is not self.budget:
            return (yield from replace(self, budget=budget).first_round(findings, sizes))
        if not self.has_first_round:
            return self
        pilot = self._pilot
        works: list[Steps[Any]] = []
        if budget.probe_shots:
            works.append(self._probe(findings))
        if pilot:
            works.append(self._run(pilot, sizes))
        outcomes = yield from together(works)

        receipt = outcomes[0] if budget.probe_shots else Receipt()
        survey = replace(self, budget=budget.knowing(findings.default_shots), receipt=receipt)
        if not pilot:
            return survey
        rows, receipt = outcomes[-1]
        survey = replace(survey, receipt=survey.receipt.plus(receipt))
        if survey.budget.exact and not budget.exact:
            # Rows with shot noise would spoil exact ones.
            return survey
        groups = survey._with_rows(self.groups, rows, pilot.noise_scale, survey.receipt)
        return replace(survey, groups=self._with_new_outlooks(groups))

    def last_round(self, sizes: RowSizes) -> Steps[tuple[list[RoundRows], Receipt]]:
        """Run the best order, and return the rows of each group and what all rounds took."""
        rows, receipt = yield from self._run(self.order, sizes)
        return rows, self.receipt.plus(receipt)

    def fit(self, groups: Sequence[Group], rows: Sequence[RoundRows], receipt: Receipt) -> Surveyed:
        """Add the last round's rows to the survey's groups, or to better trained ones, and fit."""
        scale, conditions = self.order.noise_scale, self.recipe.conditions
        measured = self._with_rows(groups, rows, scale, receipt)
        is_new = any(group.stage in (Stage.NEW, Stage.MEASURED) for group in groups)
        fits, groups, shift = infer(measured, scale, conditions)
        jump = shift if shift > _JUMP and not conditions.recalibrates else 0.0
        needed = None
        if is_new and len(self._allocator.noise_scales) > 1:
            needed = shots_for_folding(replace(self._allocator, groups=groups), scale)
        return Surveyed(groups, fits, self.recipe.folded_to(scale), receipt, jump, needed)

    def _run(self, order: Order, sizes: RowSizes) -> Steps[tuple[list[RoundRows], Receipt]]:
        """Run an order, with the shots a row that the pubs of the call agree on."""
        row_shots = yield from sizes.agreed(order.row_shots, order.least_row_shots)
        return (yield from self._round(order, row_shots).steps())

    def _round(self, order: Order, row_shots: int) -> ReadyRound:
        return ReadyRound(
            self.problem,
            self.groups,
            self.recipe.suppression,
            order.rows(row_shots),
            order.noise_scale,
            row_shots,
            self._allocator.precision(row_shots),
        )

    def _probe(self, findings: Findings) -> Steps[Receipt]:
        """Run one row at the inner default, since the budget rests on a guess at it."""
        group, program = self.groups[0], self.problem.program()
        rows = np.zeros(1, dtype=int)
        request, _ = framed_request(program, group.targets, rows, group.labels, None, "probe")
        # Other rows first agree on their size, and this one keeps in step.
        yield []
        (record,) = yield [request]
        findings.default_shots = record.shots
        shots = 0 if record.shots == EXACT_SHOTS else int(record.shots)
        return Receipt(rows=1, shots=shots, spent=record.spent)

    def _with_rows(
        self, groups: Sequence[Group], rows: Sequence[RoundRows], scale: float, receipt: Receipt
    ) -> list[Group]:
        """Return the groups with a round's rows added, and reviewed if those are their first."""
        measured = []
        for group, new_rows in zip(groups, rows, strict=True):
            is_first = group.stage is Stage.NEW
            if new_rows:
                group = group.with_round(new_rows, scale, self.recipe.conditions.binomial)
            if self.review and is_first:
                group = self.review(group, receipt.spent)
            measured.append(group)
        return measured

    def _with_new_outlooks(self, piloted: Sequence[Group]) -> list[Group]:
        """Return the groups after a pilot, whose fit replaces the forecast of the new ones."""
        new = [index for index, group in enumerate(self.groups) if group.stage is Stage.NEW]
        fitted = with_new_outlooks([piloted[index] for index in new], self.recipe.conditions)
        by_index = dict(zip(new, fitted, strict=True))
        return [by_index.get(index, group) for index, group in enumerate(piloted)]

    @cached_property
    def _pilot(self) -> Order | None:
        """The order of the pilot, or None if there is to be none."""
        wanted = self.budget.rounds > 1 and any(group.stage is Stage.NEW for group in self.groups)
        return self._allocator.pilot() if wanted else None

    @cached_property
    def _allocator(self) -> Allocator:
        cells = [_cells(group) for group in self.groups]
        angles = len(self.problem.template.quarter_turns) + _SLOTS_PER_GATE * self.problem.pairs
        tiles = max(len(group.mixture.tiling) * len(group.labels) for group in self.groups)
        scales = self.recipe.noise_scales(self.problem, self.budget.rates)
        variances = np.concatenate([group.mixture.variance(1) for group in self.groups])
        demand = self.demand._replace(shot_variance=float(np.mean(variances)))
        width = angles + max(*cells, tiles)
        return allocator_for(
            self.groups, self.budget, demand, self.recipe.conditions, scales, width
        )


def _cells(group: Group) -> int:
    """Return how many numbers one of a group's rows takes in the fit."""
    terms = len(group.labels)
    return sum(group.targets.sizes(terms)) if group.targets.spectral else terms
