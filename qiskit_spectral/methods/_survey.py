"""Design rows, measure, infer: the two rounds that the landscape and point methods share.

The first round finds out what the second depends on. It holds a pilot, whose fit replaces the
forecast, the trial, and a row that shows the inner default, each only if it is needed. The second
round takes the order with the least error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_spectral.analysis._losses import lists_errors
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allocation import NOISE_SCALES, Allocator, Order
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance, check_size
from qiskit_spectral.budget._cost import Cost, Forecast
from qiskit_spectral.budget._forecast import forecast, loss_warnings
from qiskit_spectral.cdr._groups import Group, Stage
from qiskit_spectral.cdr._inference import FULL_FOLD, TermFit, infer, with_new_outlooks
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.execution._requests import Request, Steps, together
from qiskit_spectral.methods._framed import framed_request
from qiskit_spectral.methods._memory import Findings, RowSizes
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._round import Measured, Round
from qiskit_spectral.methods._trial import Trial

# A pilot takes this share of the shots. A larger one forecasts better, and leaves less to allocate.
# There is none if its fewest rows would be more than the second share of all rows.
_PILOT_SHARE, _LARGEST_PILOT = 0.12, 0.4
# Twirling gives a two-qubit gate about this many more angles.
_SLOTS_PER_GATE = 8
# Damping that moves by more than this share has jumped, and paths may be damped in new proportions.
_JUMP = 0.1

Review = Callable[[Group, int], Group]


class Surveyed(NamedTuple):
    """Measured groups, the fit of each term, and what this took.

    Attributes:
        jump: By what share the device's damping had moved since earlier rows, if it jumped.
    """

    groups: Sequence[Group]
    fits: dict[str, TermFit]
    recipe: Recipe
    spent: int = 0
    oldest: float = np.inf
    jump: float = 0.0


@dataclass(frozen=True)
class Survey:
    """Groups to measure under an allowance, and how far that has come.

    Attributes:
        review: May amend each group once its first rows are in, and is told their cost.
        used: The shots of the allowance that are gone.
        spent: Those that were paid for, and not found in a store.
        oldest: The time of the oldest row.
    """

    problem: Problem
    groups: Sequence[Group]
    allowance: Allowance
    recipe: Recipe
    review: Review | None = None
    used: int = 0
    spent: int = 0
    oldest: float = np.inf

    @cached_property
    def fewest_rows(self) -> int:
        scale = self.recipe.noise_scale or 1
        return int(self._allocator.missing(scale).sum()) if self.groups else 0

    def cost(self) -> Cost:
        """What the rounds may spend. Refuses what the allowance or the memory cannot hold."""
        survey, deepest = self._covered(), self._noise_scales[-1]
        allowance, trial, pilot = survey.allowance, survey._trial, survey._pilot
        tried = trial.rows_range if trial else (0, 0)
        most = int(survey._allocator.missing(deepest).sum()) + allowance.unsure
        if pilot and (trial or allowance.counts_shots):
            most += int(pilot.shots // survey._smallest_first_row)
        shots = (most + tried[0]) * allowance.default_shots
        if allowance.counts_shots:
            shots = survey._ceiling
            most += survey._most_rows(shots)
        most += tried[allowance.counts_shots]
        check_size(most, "circuits", max(len(group.labels) for group in self.groups))
        fewest = self.fewest_rows + tried[0] + allowance.unsure
        return Cost(len(self.groups), fewest, most, shots, max(deepest, FULL_FOLD * bool(trial)))

    def forecast(self, observables: Sequence[Terms] | None) -> Forecast:
        """What earlier rows or the listed error rates tell. Without observables, only warnings."""
        new = any(group.stage is Stage.NEW for group in self.groups)
        if not self.groups or (new and not lists_errors(self.problem)):
            return Forecast()
        if observables is None:
            return Forecast(warnings=loss_warnings(self.problem, self.groups))
        survey = self._covered()
        shots = survey._ceiling - (survey._trial.shots if survey._trial else 0)
        _, errors = survey._allocator.best(shots, self._noise_scales)
        return forecast(self.problem, self.groups, errors, observables)

    def pilot_requests(self) -> list[Request]:
        """What a first round would ask for, if shots are not counted."""
        order = self._allocator.pilot(0, 1.0)
        pending = self._round(order, order.row_shots).requests()
        return [request for _, request, _ in pending.values()]

    def steps(self, findings: Findings, sizes: RowSizes) -> Steps[Surveyed]:
        survey = yield from self.first_round(findings, sizes)
        return (yield from survey.last_round(sizes))

    def first_round(self, findings: Findings, sizes: RowSizes) -> Steps[Survey]:
        """The survey once its recipe is settled, and any pilot's rows are in."""
        known = replace(self, allowance=self.allowance.knowing(findings.default_shots))
        return known._covered()._first_round(findings, sizes)

    def _first_round(self, findings: Findings, sizes: RowSizes) -> Steps[Survey]:
        trial, pilot, probes = self._trial, self._pilot, self.allowance.unsure
        if not (trial or pilot or probes):
            return replace(self, recipe=self.recipe.settled(None))
        each = yield from sizes.agreed(self._first_row_shots, self._smallest_first_row)
        works: dict[str, Steps[Any]] = {}
        if probes:
            works["probe"] = self._probe(findings)
        if trial:
            works["trial"] = trial.steps(self.problem, self.allowance, each, self.recipe.simulated)
        if pilot:
            works["pilot"] = self._round(pilot, each).steps()
        done = dict(zip(works, (yield from together(list(works.values()))), strict=True))

        (verdict, *tried), probed = done.get("trial", (None, 0, 0)), done.get("probe", (0, 0))
        used, spent = map(sum, zip(tried, probed, strict=True))
        allowance = self.allowance.knowing(findings.default_shots)
        recipe = self.recipe.settled(verdict)
        survey = replace(self, allowance=allowance, recipe=recipe, used=used, spent=spent)
        if not pilot:
            return survey
        survey = survey._with(done["pilot"], pilot.shots // each * each)
        groups = survey._with_new_outlooks(self.groups)
        same_rows = allowance.counts_shots == self.allowance.counts_shots
        if recipe.suppression != self.recipe.suppression or not same_rows:
            # The pilot has met other noise than the rest will, so only its outlook is kept.
            pairs = zip(self.groups, groups, strict=True)
            groups = [replace(old, outlook=new.outlook) for old, new in pairs]
        return replace(survey, groups=groups)

    def order(self) -> Order:
        """The best use of the shots that are left."""
        least = MIN_SHOTS * self.fewest_rows
        return self._allocator.best(max(self._ceiling - self.used, least), self._noise_scales)[0]

    def last_round(self, sizes: RowSizes, order: Order | None = None) -> Steps[Surveyed]:
        order = order or self.order()
        each = yield from sizes.agreed(order.row_shots, self._smallest_row(order))
        survey = self._with((yield from self._round(order, each).steps()), order.shots)
        fits, groups, shift = infer(survey.groups, order.noise_scale, self.recipe.conditions)
        recipe = replace(self.recipe, noise_scale=order.noise_scale)
        jumped = shift > _JUMP and not self.recipe.conditions.recalibrates
        return Surveyed(groups, fits, recipe, survey.spent, survey.oldest, shift * jumped)

    def _with(self, measured: Measured, used: int) -> Survey:
        groups, spent = measured.groups, self.spent + measured.spent
        if review := self.review:
            pairs = zip(self.groups, groups, strict=True)
            groups = [review(new, spent) if old.stage is Stage.NEW else new for old, new in pairs]
        oldest = min(self.oldest, measured.oldest)
        return replace(self, groups=groups, used=self.used + used, spent=spent, oldest=oldest)

    def _with_new_outlooks(self, before: Sequence[Group]) -> list[Group]:
        new = [group.stage is Stage.NEW for group in before]
        piloted = [group for group, is_new in zip(self.groups, new, strict=True) if is_new]
        fitted = iter(with_new_outlooks(piloted, self.recipe.conditions))
        return [next(fitted) if is_new else g for g, is_new in zip(self.groups, new, strict=True)]

    def _round(self, order: Order, row_shots: int) -> Round:
        counts = order.rows(row_shots) if self.allowance.counts_shots else order.missing
        precision = self.allowance.row_precision(row_shots)
        return Round(self.problem, self.groups, self.recipe, counts, order.noise_scale, precision)

    def _probe(self, findings: Findings) -> Steps[tuple[int, int]]:
        """Run one row at the inner default, since our own budget rests on a guess at it."""
        group, program = self.groups[0], self.problem.program()
        rows = np.zeros(1, dtype=int)
        request, _ = framed_request(program, group.targets, rows, group.labels, None, "probe")
        (record,) = yield [request]
        findings.default_shots = record.shots
        return int(record.shots), record.spent

    def _covered(self) -> Survey:
        allowance = self.allowance.covering(self.fewest_rows)
        return self if allowance is self.allowance else replace(self, allowance=allowance)

    @cached_property
    def _spare(self) -> float:
        """The shots that a first round may take, and still leave enough if it has to be dropped."""
        if self.recipe.rounds == 1:
            return -1
        probe = self.allowance.unsure * self.allowance.default_shots
        spare = self._ceiling - self.fewest_rows * MIN_SHOTS - probe
        return spare if self.allowance.counts_shots else np.inf

    @cached_property
    def _trial(self) -> Trial | None:
        if self._spare < 0:
            return None
        return Trial.of(self.groups, self.recipe.candidates, self.allowance, self._spare)

    @cached_property
    def _pilot(self) -> Order | None:
        if self._spare < 0 or not any(group.stage is Stage.NEW for group in self.groups):
            return None
        if not self.allowance.counts_shots:
            return self._allocator.pilot(0, 1.0)
        total = self.allowance.nominal([group.targets for group in self.groups])
        scale = self.recipe.noise_scale or min(self._noise_scales[-1], FULL_FOLD)
        pilot = self._allocator.pilot(_PILOT_SHARE * total, scale)
        affordable = pilot.shots <= self._spare - (self._trial.shots if self._trial else 0)
        rows = min(self._most_rows(total), total / MIN_SHOTS)
        # A precision can be met only once the noise has been measured.
        small = self.allowance.precision or pilot.missing.sum() <= _LARGEST_PILOT * rows
        return pilot if affordable and small else None

    @property
    def _first_row_shots(self) -> int:
        trial, pilot, most = self._trial, self._pilot, self.allowance.max_row_shots
        return min(trial.largest_row if trial else most, pilot.row_shots if pilot else most, most)

    @property
    def _smallest_first_row(self) -> float:
        smallest = self._smallest_row(self._pilot) if self._pilot else MIN_SHOTS
        return min(smallest, self._first_row_shots)

    def _most_rows(self, shots: float) -> int:
        return int(np.ceil(self.allowance.most_rows(shots, len(self.groups), self._width)))

    def _smallest_row(self, order: Order) -> float:
        """The fewest shots that a row may have, if the order is to stay within the plan's rows."""
        if not self.allowance.counts_shots:
            return order.row_shots
        most = self._most_rows(order.shots) + order.missing.sum()
        return max(np.ceil(order.shots / max(most, 1)), MIN_SHOTS)

    @cached_property
    def _allocator(self) -> Allocator:
        return Allocator(self.groups, self.allowance, self.recipe.conditions, self._width)

    @property
    def _noise_scales(self) -> Sequence[float]:
        if self.recipe.noise_scale is not None:
            return [self.recipe.noise_scale]
        if not self.problem.foldable:
            return [1.0]
        # Where each gate costs credits, deeper folding costs more than its shots suggest.
        return [s for s in NOISE_SCALES if s <= FULL_FOLD or not self.allowance.row_price]

    @cached_property
    def _ceiling(self) -> int:
        fewest = int(self._allocator.missing(self._noise_scales[-1]).sum())
        return self.allowance.ceiling([group.targets for group in self.groups], fewest)

    @cached_property
    def _width(self) -> int:
        """About how many numbers a row takes, in its request and in the fit."""
        template = self.problem.template
        cells = [
            sum(g.targets.sizes(len(g.labels))) if g.targets.spectral else len(g.labels)
            for g in self.groups
        ]
        return len(template.quarter_turns) + _SLOTS_PER_GATE * self.problem.pairs + max(cells)
