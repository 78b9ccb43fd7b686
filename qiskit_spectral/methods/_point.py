"""The point method: measure the requested points, and rescale them by training that calls share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import digest
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._budget import Budget
from qiskit_spectral.budget._cost import Cost, Forecast, Quote
from qiskit_spectral.budget._forecast import loss_warnings
from qiskit_spectral.cdr._draws import NOISE
from qiskit_spectral.cdr._groups import Group, Stage
from qiskit_spectral.cdr._pooling import pool, share_kept_by_pooling
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.execution._requests import Steps
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._model import Loans, Model, ModelState
from qiskit_spectral.methods._point_design import Points, extended, survey_of
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._survey import Survey, Surveyed
from qiskit_spectral.methods._visits import Visits
from qiskit_spectral.methods._warnings import (
    POINTS_HARM,
    drift_warnings,
    fit_warnings,
    folding_warnings,
    harm_warnings,
)
from qiskit_spectral.results._answers import (
    COLUMNS,
    Summary,
    Values,
    columns_of,
    tile_metadata,
    training_of,
)

# The columns of a table that hold the estimates and their noise.
_NOISY = slice(NOISE.stop)


class PointMethod(Method[Values]):
    """Answers one pub with the model of its template, which it trains where that is still to do.

    Args:
        reason: Why this method was chosen.
        history: Whether values are smoothed with those of earlier calls.
        visits: Where the values and their cost are kept for a landscape, if one may follow.
    """

    name = "point"

    def __init__(
        self,
        problem: Problem,
        query: Query,
        budget: Budget,
        memory: Memory,
        recipe: Recipe,
        *,
        reason: str,
        history: bool,
        visits: Visits | None = None,
    ) -> None:
        def draft(cached: Model | None) -> Model:
            young = cached and cached.state.measured_at >= memory.not_before
            return cached if cached and young else Model(problem, ModelState(recipe))

        self._key: Hashable = ("model", problem.template.key, query.precision == 0)
        self._points = Points(problem.template, query)
        self._budget, self._memory = budget, memory
        self.reason, self._history, self._visits = reason, history, visits
        model = memory.entry(self._key, draft)
        self._model, self._planned, self.cost = self._design(model)
        if not budget.goal and model.state.ends_a_run_of_batches(len(self._points.values)):
            # Train anew at a loop's result, if that fits in shots that the call spends anyway.
            with suppress(SpectralError):
                successor, survey, cost = self._design(model.successor(recipe.noise_scale))
                if cost.shots <= self.cost.shots:
                    self._model, self._planned, self.cost = successor, survey, cost
        self.locks = [self._model.state.lock]
        self.tiles = max((len(group.mixture.tiling) for group in self._planned.groups), default=1)

    def quote(self) -> Quote:
        return self._planned.quote() if self._planned.groups else Quote()

    def forecast(self) -> Forecast:
        if not self._planned.groups:
            return Forecast()
        kept = share_kept_by_pooling(self._points.template, self._points.values)
        return self._planned.forecast(self._points.query.observables, kept)

    def early_warnings(self) -> tuple[str, ...]:
        return loss_warnings(self._model.problem, self._planned.groups)

    def reserve(self) -> None:
        self._memory.entries[self._key] = self._model

    def steps(self) -> Steps[Values]:
        state, memory = self._model.state, self._memory
        loans = memory.scratch.setdefault(state, Loans(state.recipe))
        while loans.awaited:
            yield []
        groups = self._model.groups()
        untrained = {group.seed for group in groups if group.stage is Stage.NEW}
        borrowed = untrained & loans.groups.keys()
        groups = [loans.groups[group.seed] if group.seed in borrowed else group for group in groups]
        survey = survey_of(self._model, groups, loans.recipe, self._points, self._budget)
        if not survey.groups:
            return self._values(Surveyed([], {}, survey.recipe), Summary(self.name, self.reason))
        start = list(survey.groups)
        lent = {group.seed for group in start if group.stage is Stage.NEW}

        loans.awaited = bool(lent)
        try:
            survey = yield from survey.first_round(memory.findings, memory.row_sizes)
        finally:
            loans.awaited = False
        if lent:
            loans.lend(survey.groups, lent, survey.recipe.folded_to(survey.order.noise_scale))
        rows, receipt = yield from survey.last_round(memory.row_sizes)

        # Pubs resume in order, so the one that has lent a group has fitted it by now.
        groups = list(survey.groups)
        for index, group in enumerate(groups):
            if group.seed in borrowed:
                trained = loans.groups[group.seed]
                groups[index] = replace(trained, targets=group.targets, weights=group.weights)
                start[index] = trained
        outcome = survey.fit(groups, rows, receipt)
        loans.lend(outcome.groups, lent, loans.recipe)
        self._remember(start, outcome, survey.budget)
        return self._values(outcome, self._summary(outcome, survey, retrain=not lent))

    def _design(self, model: Model) -> tuple[Model, Survey, Cost]:
        """Return a model with the groups that this pub lacks, its survey, and what that costs."""
        model = extended(model, self._points, self._budget, self._memory)
        recipe = model.state.recipe
        survey = survey_of(model, model.groups(), recipe, self._points, self._budget)
        cost = survey.cost() if survey.groups else Cost()
        return model, survey, cost

    def _remember(self, start: Sequence[Group], outcome: Surveyed, budget: Budget) -> None:
        """Keep the training for later calls, and the values for a landscape that may follow."""
        state, points, receipt = self._model.state, self._points, outcome.receipt
        state.keep(start, outcome.groups)
        state.recipe = outcome.recipe
        state.measured_at = min(state.measured_at, receipt.oldest)
        state.calls[points.name] += 1
        state.latest_sizes.append(len(points.values))
        if not (visits := self._visits):
            return
        bare_rows = points.bare_rows([group.targets for group in outcome.groups])
        visits.charge(points.query.weights, bare_rows, receipt, budget.rates)
        for group in outcome.groups:
            wanted = points.values[points.wanted(group.labels)]
            for label in group.labels:
                visits.add(label, wanted, outcome.fits[label])

    def _summary(self, outcome: Surveyed, survey: Survey, retrain: bool) -> Summary:
        """Return how the values were obtained, with their warnings.

        With ``retrain``, a jump in the noise also expires the model.
        """
        state, weights = self._model.state, self._points.query.weights
        rows = sum(group.targets.unknowns for group in outcome.groups)
        warnings = (
            *outcome.recipe.warnings,
            *fit_warnings(outcome.fits, weights, survey.budget),
            *harm_warnings(outcome.fits, weights, survey.budget, rows, POINTS_HARM),
            *folding_warnings(outcome.shots_for_folding),
            *drift_warnings(outcome.jump),
        )
        how = outcome.recipe.metadata() | tile_metadata(outcome.groups)
        spent, measured_at = outcome.receipt.spent, state.measured_at
        if outcome.jump and retrain:
            # The paths may now be damped in other proportions, so the next call trains anew.
            state.measured_at = -np.inf
        return Summary(self.name, self.reason, spent, how, measured_at, warnings)

    def _values(self, outcome: Surveyed, summary: Summary) -> Values:
        """Return each observable as the weighted sum of its terms, pooled and filtered."""
        points, query, fits = self._points, self._points.query, outcome.fits
        measured: dict[str, Array] = {}
        for group in outcome.groups:
            measured |= dict.fromkeys(group.labels, points.wanted(group.labels))
        table = np.zeros((len(query.point_of), COLUMNS))
        pooled = False
        known = np.ones(len(query.observables), dtype=bool)
        for observable, cells in query.by_observable():
            terms, at = query.observables[observable], points.of_cell[cells]
            labels = sorted(terms.keys() & fits.keys())
            for label in labels:
                rows = np.searchsorted(measured[label], at)
                table[cells] += terms[label] * columns_of(fits[label])[rows]
            known[observable] = all(fits[label].rescaled for label in labels)
            if known[observable]:
                distinct, first, index = np.unique(at, return_index=True, return_inverse=True)
                draws = table[cells[first], _NOISY]
                draws, helped = pool(points.template, points.values[distinct], draws)
                table[cells, _NOISY] = draws[index]
                pooled = pooled or helped
            if self._history:
                history = self._model.state.history(digest(sorted(terms.items())))
                table[cells, _NOISY] = history.filter(points.angles[at], table[cells, _NOISY])
        trained = training_of(outcome.groups, fits)
        heaviest = sorted(trained, key=lambda label: -abs(query.weights.get(label, 0)))
        extra = {"training": {label: trained[label] for label in heaviest}, "pooled": pooled}
        return Values(table, known, summary, extra)
