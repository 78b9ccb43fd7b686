"""The point method: measure the requested points, and rescale them by training that calls share."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import digest
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allowance import Allowance
from qiskit_spectral.budget._cost import Cost, Forecast
from qiskit_spectral.cdr._draws import NOISE
from qiskit_spectral.cdr._groups import Stage
from qiskit_spectral.cdr._pooling import pool
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.execution._requests import EXACT_SHOTS, Steps
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._model import Model, Training
from qiskit_spectral.methods._point_design import Points, extended, survey_of
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._survey import Survey, Surveyed
from qiskit_spectral.methods._visits import Visits
from qiskit_spectral.methods._warnings import drift_warnings, fit_warnings, harm_warnings
from qiskit_spectral.results._answers import COLUMNS, Summary, Values, columns_of, training_of

# The columns of a table that hold the estimates and their noise.
_NOISY = slice(NOISE.stop)


@dataclass(eq=False)
class PointMethod(Method[Values]):
    """One pub on the model of its template, which it trains where that has not been done.

    Attributes:
        visits: Where its values are kept for a landscape, if one may follow.
        history: Whether its values are smoothed with those of earlier calls.
    """

    name = "point"
    model: Model
    points: Points
    allowance: Allowance
    memory: Memory
    cost: Cost
    reason: str = ""
    visits: Visits | None = None
    history: bool = False

    def __post_init__(self) -> None:
        self.locks = [self.model.training.lock]

    @classmethod
    def planned(
        cls, problem: Problem, query: Query, allowance: Allowance, memory: Memory, recipe: Recipe
    ) -> PointMethod:
        """Design the rows that the template's model lacks, and put that model in ``memory``."""

        def on(model: Model) -> PointMethod:
            model = extended(model, points, allowance, memory)
            survey = survey_of(model, model.groups(), model.training.recipe, points, allowance)
            return cls(model, points, allowance, memory, survey.cost() if survey.groups else Cost())

        def draft(cached: Model | None) -> Model:
            young = cached and cached.training.measured_at >= memory.not_before
            return cached if cached and young else Model(problem, Training(recipe))

        key = ("model", problem.template.key, query.precision == 0)
        points = Points(problem.template, query)
        model, method = memory.entry(key, draft), None
        if allowance.spends_budget and model.training.ends_a_run_of_batches(len(points.values)):
            # Train anew at a loop's result, if that fits in shots that the call spends anyway.
            with suppress(SpectralError):
                method = on(model.successor(recipe.noise_scale))
        method = method or on(model)
        memory.entries[key] = method.model
        return method

    def forecast(self, figures: bool = True) -> Forecast:
        survey = self._survey()
        return survey.forecast(self.points.query.observables if figures else None)

    def steps(self) -> Steps[Values]:
        training, memory = self.model.training, self.memory
        while training.piloting:
            yield []
        start = survey = self._survey()
        if not survey.groups:
            return self._values(Surveyed([], {}, survey.recipe), Summary(self.name, self.reason))
        leads = survey.recipe.rounds > 1 and any(g.stage is Stage.NEW for g in survey.groups)
        training.piloting = leads
        try:
            survey = yield from survey.first_round(memory.findings, memory.row_sizes)
            order = survey.order()
            if leads and all(group.stage is not Stage.NEW for group in survey.groups):
                recipe = replace(survey.recipe, noise_scale=order.noise_scale)
                found = {group.seed: group.for_later_calls(EXACT_SHOTS) for group in survey.groups}
                training.piloted, training.piloting = (recipe, found), False
            outcome = yield from survey.last_round(memory.row_sizes, order)
        finally:
            if leads:
                training.piloted, training.piloting = None, False

        self._remember(start, outcome)
        weights, rows = self.points.query.weights, sum(g.targets.unknowns for g in outcome.groups)
        warnings = (
            *outcome.recipe.warnings,
            *fit_warnings(outcome.fits, weights, self.allowance),
            *harm_warnings(outcome.fits, weights, self.allowance, rows),
            *drift_warnings(outcome.jump),
        )
        how = outcome.spent, outcome.recipe.metadata(), training.measured_at, warnings
        if outcome.jump and start.groups[0].stage is Stage.TRAINED:
            # The paths may now be damped in other proportions, so the next call trains anew.
            training.measured_at = -np.inf
        return self._values(outcome, Summary(self.name, self.reason, *how))

    def _survey(self) -> Survey:
        training = self.model.training
        recipe, piloted = training.piloted or (training.recipe, {})
        groups = [piloted.get(group.seed, group) for group in self.model.groups()]
        return survey_of(self.model, groups, recipe, self.points, self.allowance)

    def _remember(self, start: Survey, outcome: Surveyed) -> None:
        training, points = self.model.training, self.points
        training.keep(start.groups, outcome.groups)
        training.recipe = outcome.recipe
        training.measured_at = min(training.measured_at, outcome.oldest)
        training.calls[points.name] += 1
        training.latest_sizes.append(len(points.values))
        if not (visits := self.visits):
            return
        visits.recipe, visits.since = outcome.recipe, min(visits.since, outcome.oldest)
        visits.account.bare += points.bare_rows([group.targets for group in outcome.groups])
        visits.account.spent += (start.allowance.budget or 0) / start.allowance.default_shots
        for group in outcome.groups:
            wanted = points.values[points.wanted(group.labels)]
            for label in group.labels:
                visits.add(label, wanted, outcome.fits[label])

    def _values(self, outcome: Surveyed, summary: Summary) -> Values:
        points, query, fits = self.points, self.points.query, outcome.fits
        measured: dict[str, Array] = {}
        for group in outcome.groups:
            measured |= dict.fromkeys(group.labels, points.wanted(group.labels))
        table, pooled = np.zeros((len(query.point_of), COLUMNS)), False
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
                table[cells, _NOISY], pooled = draws[index], pooled or helped
            if self.history:
                history = self.model.training.history(digest(sorted(terms.items())))
                table[cells, _NOISY] = history.filter(points.angles[at], table[cells, _NOISY])
        trained = training_of(outcome.groups, fits)
        heaviest = sorted(trained, key=lambda label: -abs(query.weights.get(label, 0)))
        extra = {"training": {label: trained[label] for label in heaviest}, "pooled": pooled}
        return Values(table, known, summary, extra)
