"""The grid and sparse methods: measure each term's whole landscape once, and answer from it."""

import math
import threading
import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._budget import Budget, Demand, FewestRows
from qiskit_spectral.budget._cost import Cost, Forecast, Quote
from qiskit_spectral.budget._default_budget import (
    count_bare_rows,
    least_rows_for_landscape,
    rows_for_landscape,
)
from qiskit_spectral.budget._forecast import loss_warnings
from qiskit_spectral.budget._rates import MIN_SHOTS
from qiskit_spectral.cdr._builder import GroupBuilder
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._series import LandscapeRows
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.execution._requests import Steps, together
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.methods._drafting import draft_groups
from qiskit_spectral.methods._landscape_design import (
    NotSparse,
    Sampling,
    choose_designs,
    keep_what_matters,
    reference_angles,
    term_bases,
)
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._survey import Survey, Surveyed
from qiskit_spectral.methods._visits import Visits
from qiskit_spectral.methods._warnings import (
    LANDSCAPE_HARM,
    drift_warnings,
    fit_warnings,
    folding_warnings,
    harm_warnings,
)
from qiskit_spectral.results._answers import UNTOUCHED, Summary, tile_metadata
from qiskit_spectral.results._charts import Chart, Charted


@dataclass(eq=False)
class _Patch:
    """Terms that are measured together. Jobs change it under ``lock``, and only on success.

    Attributes:
        stored_budget: The budget under which a store already holds its rows, if it does.
        chart: The fitted landscapes of its terms, once they are measured.
        goal: The precision that its chart has reached, if one was asked for.
        in_progress: Whether another pub of the same call is measuring it.
        failure: Why compressed sensing failed its check, if it did.
    """

    method: str
    reason: str
    groups: Sequence[Group]
    recipe: Recipe
    stored_budget: Budget | None = None
    chart: Chart | None = None
    goal: float = np.inf
    measured_at: float = np.inf
    in_progress: bool = False
    failure: NotSparse | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self.labels = frozenset(label for group in self.groups for label in group.labels)

    def satisfies(self, budget: Budget) -> bool:
        """Return whether a pub with this budget needs no more rows of these terms."""
        return self.chart is not None and (budget.goal or np.inf) >= self.goal


@dataclass(eq=False)
class _Shelf:
    """All that is known of one circuit's landscapes: its patches, and the terms that are zero."""

    patches: list[_Patch] = field(default_factory=list)
    vanishing: set[str] = field(default_factory=set)

    @property
    def nbytes(self) -> int:
        """The rough size of the patches in memory."""
        groups = sum(group.nbytes for patch in self.patches for group in patch.groups)
        return groups + sum(patch.chart.nbytes for patch in self.patches if patch.chart)


class LandscapeMethod(Method[Charted]):
    """Measures the terms that the cache lacks, or holds at too coarse a precision.

    Args:
        sampling: The shape of the landscape.
        visits: What earlier calls have measured and paid.
    """

    def __init__(
        self,
        problem: Problem,
        query: Query,
        budget: Budget,
        memory: Memory,
        recipe: Recipe,
        sampling: Sampling,
        visits: Visits,
    ) -> None:
        def draft(cached: _Shelf | None) -> _Shelf:
            shelf = cached or _Shelf()
            young = [patch for patch in shelf.patches if patch.measured_at >= memory.not_before]
            return replace(shelf, patches=young)

        problem.template.check_spectrum()
        self._problem, self._query, self._budget, self._memory = problem, query, budget, memory
        self._sampling, self._visits = sampling, visits
        key: Hashable = "landscapes", problem.key, tuple(sampling.domain.items())
        self._shelf: _Shelf = memory.entry((key, query.precision == 0), draft)
        held = [
            patch for patch in self._shelf.patches if not patch.labels.isdisjoint(query.weights)
        ]
        known = self._shelf.vanishing.union(*(patch.labels for patch in held))
        unknown = [label for label in query.weights if label not in known]
        functions = term_bases(problem, unknown, sampling)
        self._shelf.vanishing.update(label for label, basis in functions.items() if not basis.size)
        self._new = self._new_patches(functions, recipe)
        self._patches = held + self._new

        self._budgets = self._shared(
            [patch for patch in self._patches if not patch.satisfies(budget)]
        )
        self._planned = {patch: self._survey(patch) for patch in self._budgets}
        self._unpaid = [
            survey
            for patch, survey in self._planned.items()
            if (patch, budget.goal) not in memory.claimed
        ]
        self.cost = Cost.total(survey.cost() for survey in self._unpaid)
        self.locks = [patch.lock for patch in self._budgets]
        self.tiles = max(
            (len(patch.groups[0].mixture.tiling) for patch in self._patches), default=1
        )
        self.name = "sparse" if sampling.method == "sparse" else "grid"
        self.reason = "no term needs measuring"
        if leading := max(self._patches, key=lambda patch: patch.method == "sparse", default=None):
            self.name, self.reason = leading.method, leading.reason
        self._drift_warnings: list[str] = []

    def adds_to_cache(self, most_unknowns: float) -> bool:
        """Return whether it only adds shots to a measured landscape of at most this size."""
        unknowns = sum(group.targets.unknowns for patch in self._budgets for group in patch.groups)
        return all(patch.chart for patch in self._budgets) and unknowns <= most_unknowns

    def quote(self) -> Quote:
        return Quote.total(survey.quote() for survey in self._unpaid)

    def forecast(self) -> Forecast:
        observables = self._query.observables
        return Forecast.total([survey.forecast(observables) for survey in self._planned.values()])

    def early_warnings(self) -> tuple[str, ...]:
        groups = [group for survey in self._planned.values() for group in survey.groups]
        return loss_warnings(self._problem, groups)

    def reserve(self) -> None:
        self._shelf.patches += self._new
        self._memory.claimed.update((patch, self._budget.goal) for patch in self._budgets)
        if self._budgets and not self._sampling.for_one_sweep:
            self._visits.quotes.clear()

    def steps(self) -> Steps[Charted]:
        spent = yield from together([self._measure(patch) for patch in self._budgets])
        charts = [patch.chart for patch in self._patches if patch.chart]
        how: Mapping[str, object] = UNTOUCHED
        if self._patches:
            deepest = max(self._patches, key=lambda patch: patch.recipe.noise_scale or 1)
            groups = [group for patch in self._patches for group in patch.groups]
            how = deepest.recipe.metadata() | tile_metadata(groups)
        measured_at = min((patch.measured_at for patch in self._patches), default=np.inf)
        chart_warnings = [text for chart in charts for text in chart.warnings]
        warnings = (*self._drift_warnings, *chart_warnings)
        summary = Summary(self.name, self.reason, sum(spent), how, measured_at, warnings)
        names = self._problem.template.parameter_names
        return Charted(charts, names, self._sampling.domain, summary)

    def _new_patches(self, functions: Mapping[str, Basis], recipe: Recipe) -> list[_Patch]:
        """Return one patch for all the terms that need measuring, or none."""
        problem, domain, memory = self._problem, self._sampling.domain, self._memory
        bases = measurement_bases([label for label, basis in functions.items() if basis.size])
        if not bases:
            return []
        seed = memory.seed(problem.key, bases, tuple(domain.items()))
        by_basis = [[functions[label] for label in labels] for labels in bases]
        designs, reason = choose_designs(by_basis, self._sampling, seed)
        targets = [LandscapeRows(problem.template, design) for design in designs]
        reference = reference_angles(problem, domain, seed)
        demand = self._demand(targets)

        def patch(budget: Budget, recipe: Recipe) -> _Patch:
            thorough = not isinstance(budget, FewestRows)
            builder = GroupBuilder(problem, bases, reference, seed, thorough)
            groups = draft_groups(builder, targets, self._query.weights, budget, demand, recipe)
            return _Patch(designs[0].method, reason, groups, recipe)

        # A store of format version 1 holds plain rows, which have been paid for.
        if memory.holds and (budget := self._budget.in_old_stores()) and (plain := recipe.plain()):
            stored = patch(budget, plain)
            if memory.holds(Survey(problem, stored.groups, budget, demand, plain).requests()):
                return [replace(stored, stored_budget=budget)]
        return [patch(self._budget, recipe)]

    def _demand(self, targets: Sequence[LandscapeRows]) -> Demand:
        """Return what it takes to measure landscapes on these rows, one series for each basis."""
        unknowns = sum(series.unknowns for series in targets)
        least_rows = least_rows_for_landscape(unknowns, len(targets))
        bare_rows = count_bare_rows(self._query, len(targets))
        if not self._sampling.optional:
            rows = rows_for_landscape(least_rows, bare_rows, 0)
            return Demand(unknowns, rows, bare_rows or math.inf)
        # Nobody asked for the landscape, so it is worth only the points of all calls so far.
        account = self._visits.account(self._query.weights)
        paid_rows = account.price / self._budget.rates.default_shots
        rows = rows_for_landscape(least_rows, bare_rows, paid_rows)
        values = min(unknowns, bare_rows + account.bare_rows)
        return Demand(values, rows, bare_rows + paid_rows, least_rows)

    def _shared(self, due: Sequence[_Patch]) -> dict[_Patch, Budget]:
        """Give each patch the fewest shots that it needs, and an equal part of the rest."""
        budgets = {patch: patch.stored_budget or self._budget for patch in due}
        if len(due) < 2 or self._budget.cap == math.inf:
            return budgets
        rows = [self._survey(patch, self._budget).fewest_rows for patch in due]
        self._budget.check_covers(sum(rows))
        spare = (self._budget.cap - MIN_SHOTS * sum(rows)) // len(due)
        caps = [MIN_SHOTS * fewest + spare for fewest in rows]
        return {patch: self._budget.with_cap(cap) for patch, cap in zip(due, caps, strict=True)}

    def _survey(self, patch: _Patch, budget: Budget | None = None) -> Survey:
        """Return the survey of a patch, by default under its share of the pub's budget."""
        groups = patch.groups
        # Measured terms follow this pub's weights. Unmeasured ones may be another pub's as well.
        if patch.chart:
            groups = [group.weighted(self._query.weights) for group in groups]
        sparsity = self._sampling.sparsity
        review = partial(keep_what_matters, sparsity=int(sparsity)) if sparsity else None
        budget = budget or self._budgets[patch]
        demand = self._demand([group.targets for group in groups])
        return Survey(self._problem, groups, budget, demand, patch.recipe, review)

    def _measure(self, patch: _Patch) -> Steps[int]:
        """Bring a patch up to its budget, and return the shots spent."""
        budget, memory = self._budgets[patch], self._memory
        while patch.in_progress:
            yield []
        if patch.satisfies(budget):
            return 0
        if patch.failure:
            raise NotSparse(*patch.failure.args)
        survey = self._planned[patch]
        if patch.chart:
            survey = replace(self._survey(patch), demand=survey.demand)
        patch.in_progress = True
        try:
            outcome = yield from survey.steps(memory.findings, memory.row_sizes)
        except NotSparse as failure:
            # Remembered, so that a loop does not pay for the same failed check at every call.
            patch.failure, patch.measured_at = failure, time.time()
            raise
        finally:
            patch.in_progress = False
        self._keep(patch, outcome, budget.knowing(memory.findings.default_shots))
        return outcome.receipt.spent

    def _keep(self, patch: _Patch, outcome: Surveyed, budget: Budget) -> None:
        """Put what a survey has measured into its patch, and note it for later calls."""
        groups, fits, query = outcome.groups, outcome.fits, self._query
        weights: dict[str, float] = {}
        for group in groups:
            weights.update(zip(group.labels, group.weights, strict=True))
        warnings = outcome.recipe.warnings + fit_warnings(fits, weights, budget)
        warnings += folding_warnings(outcome.shots_for_folding)
        if len(query.points):
            rows = len(query.points) * len(groups)
            warnings += harm_warnings(fits, weights, budget, rows, LANDSCAPE_HARM)
        if self._sampling.for_one_sweep:
            bare_rows = count_bare_rows(query, len(groups))
            self._visits.charge(query.weights, bare_rows, outcome.receipt, budget.rates)
            self._visits.span = self._sampling.domain
        elif patch.chart is None:
            bases: dict[str, Basis] = {}
            for group in groups:
                bases.update(zip(group.labels, group.targets.design.bases, strict=True))
            fits = self._visits.refined(fits, bases)
        self._drift_warnings += drift_warnings(outcome.jump)
        patch.groups = groups
        patch.recipe = outcome.recipe
        patch.stored_budget = None
        patch.measured_at = min(patch.measured_at, outcome.receipt.oldest)
        patch.chart = Chart.of(groups, fits, warnings)
        patch.goal = budget.goal or np.inf
