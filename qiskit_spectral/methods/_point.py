"""The point method: measure the requested rows, and rescale them by a model that calls share."""

import threading
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import digest, generator
from qiskit_spectral.analysis._graph import PathGraph, TooMuchWork, Work
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allowance import Allowance, check_size
from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.budget._default_cost import rows_for_points
from qiskit_spectral.cdr._bias import combined_bias
from qiskit_spectral.cdr._builder import GroupBuilder
from qiskit_spectral.cdr._components import PointValues
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._history import History
from qiskit_spectral.cdr._pooling import pool
from qiskit_spectral.cdr._regression import TermFit
from qiskit_spectral.cdr._series import RepeatedRows
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.execution._requests import Steps
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._survey import Survey, Surveyed
from qiskit_spectral.methods._visits import Visits
from qiskit_spectral.methods._warnings import drift_warnings, fit_warnings, harm_warnings
from qiskit_spectral.results._answers import COLUMNS, Summary, Values, columns_of, training_of

_REFERENCE_ROWS = 128
# How far, in radians, training looks round the first points; and round a constant angle, relative
# to that. Wider suits a loop, narrower a single call (`loops` and `accuracy` benchmarks).
_JITTER, _CONSTANT_JITTER = 0.4, 0.25
_PROOF_WORK = 20_000
_MAX_HISTORIES = 8
# After a run of this many batches, a call with this many times fewer points is taken for a loop's
# result. It has the shots to show a bias that batches drown in noise, so it trains where it is.
# Lower numbers throw more training away (`optimizers` benchmark).
_RUN_OF_BATCHES, _NARROWER = 8, 8


@dataclass(eq=False)
class _Trained:
    """The part of a model that jobs change, under ``lock``."""

    recipe: Recipe
    lock: threading.Lock = field(default_factory=threading.Lock)
    groups: dict[str, Group] = field(default_factory=dict)
    measured_at: float = np.inf
    in_training: bool = False
    calls: Counter[str] = field(default_factory=Counter)
    histories: dict[str, History] = field(default_factory=dict)
    generation: int = 0
    latest_sizes: deque[int] = field(default_factory=lambda: deque(maxlen=_RUN_OF_BATCHES))

    def ends_a_run_of_batches(self, points: int) -> bool:
        sizes = self.latest_sizes.copy()
        return len(sizes) == _RUN_OF_BATCHES and 0 < _NARROWER * points <= min(sizes)


@dataclass(eq=False)
class Model:
    """Training for one template, whatever its angles. ``planned`` groups are not yet measured."""

    problem: Problem
    trained: _Trained
    planned: list[Group] = field(default_factory=list)
    vanishing: set[str] = field(default_factory=set)

    @property
    def nbytes(self) -> int:
        groups = sum(group.nbytes for group in self.groups())
        histories = sum(history.nbytes for history in list(self.trained.histories.values()))
        return self.problem.nbytes + groups + histories + 200 * len(self.trained.calls)

    def groups(self) -> list[Group]:
        return [self.trained.groups.get(group.seed, group) for group in self.planned]

    def successor(self, noise_scale: float | None) -> "Model":
        """Untrained, but with what does not depend on the angles: the trial's verdict, for one."""
        old = self.trained
        recipe = replace(old.recipe, noise_scale=noise_scale)
        trained = _Trained(recipe, old.lock, histories=old.histories, generation=old.generation + 1)
        return Model(self.problem, trained, vanishing=self.vanishing)


class PointMethod(Method[Values]):
    """One pub on the model of its template, which it trains where that has not been done."""

    name = "point"

    def __init__(
        self,
        problem: Problem,
        query: Query,
        allowance: Allowance,
        memory: Memory,
        recipe: Recipe,
        visits: Visits | None,
        history: bool,
        reason: str,
        warnings: Sequence[str],
    ) -> None:
        def draft(cached: Model | None) -> Model:
            if cached is None or cached.trained.measured_at < memory.not_before:
                return Model(problem, _Trained(recipe))
            return replace(cached, planned=list(cached.planned))

        self._template = template = problem.template
        key = ("model", template.key, query.precision == 0)
        self._model: Model = memory.entry(key, draft)
        self._query, self._allowance, self._keeps_history = query, allowance, history
        self.reason, self._warnings = reason, tuple(warnings)
        width = 2 * len(template.quarter_turns) + COLUMNS * len(query.weights)
        check_size(len(query.points), width)
        points, index = np.unique(query.points, axis=0, return_inverse=True)
        self._points, self._visits, self._findings = points, visits, memory.findings
        self._angles, self._cell_points = template.angles(points), index.ravel()[query.point_of]
        self._name = digest(self._angles.round(9) + 0.0, query.weights)
        self._needed: dict[str, list[Array]] = {}
        for observable, cells in query.by_observable():
            for label in query.observables[observable]:
                self._needed.setdefault(label, []).append(self._cell_points[cells])
        self.cost = self._renewed(memory, recipe) or self._prepared(memory)
        memory.entries[key] = self._model
        self.locks = [self._model.trained.lock]

    def _renewed(self, memory: Memory, recipe: Recipe) -> Cost | None:
        """Train anew at a loop's result, if that fits in shots that the call spends anyway."""
        old, points = self._model, len(self._points)
        if not (self._allowance.spends_budget and old.trained.ends_a_run_of_batches(points)):
            return None
        self._model = old.successor(recipe.noise_scale)
        try:
            return self._prepared(memory)
        except SpectralError:
            self._model = old
            return None

    def _prepared(self, memory: Memory) -> Cost:
        self._add_missing_groups(memory)
        survey = self._survey()
        return survey.cost() if survey.groups else Cost()

    def _add_missing_groups(self, memory: Memory) -> None:
        model = self._model
        known = model.vanishing.union(*(group.labels for group in model.planned))
        new = sorted(self._needed.keys() - known)
        model.vanishing.update(label for label in new if _vanishes(model.problem, label))
        if not (
            bases := measurement_bases([label for label in new if label not in model.vanishing])
        ):
            return
        seed = memory.seed(self._template.key, bases) + "'" * model.trained.generation
        builder = GroupBuilder(model.problem, bases, self._reference(generator(seed)), seed)
        targets = [self._targets(labels, seed) for labels in bases]
        others = self._survey()
        fewest = builder.fewest_rows + sum(series.minimum for series in targets)
        fewest = fewest * (2 if (others.recipe.noise_scale or 1) > 1 else 1) + others.fewest_rows
        allowance = self._allowance.worth(self._default_rows(targets, len(targets)))
        extra = allowance.covering(fewest).extra_training_rows(targets, fewest)
        model.planned += builder.build(targets, self._query.weights, extra)

    def _survey(self) -> Survey:
        trained = self._model.trained
        # A repeated call must get fresh shots, and a retry the rows that it has already paid for.
        name = f"{self._name} {trained.calls[self._name]}"
        groups = [
            replace(group, targets=self._targets(group.labels, f"{group.seed} {name}"))
            for group in self._model.groups()
            if not self._needed.keys().isdisjoint(group.labels)
        ]
        groups = [group.weighted(self._query.weights) for group in groups]
        untrained = sum(group.forecasts is None for group in groups)
        rows = self._default_rows([group.targets for group in groups], untrained)
        return Survey(self._model.problem, groups, self._allowance.worth(rows), trained.recipe)

    def _default_rows(self, targets: Sequence[RepeatedRows], untrained: int) -> float:
        return rows_for_points(self._bare_rows(targets), untrained)

    def _bare_rows(self, targets: Sequence[RepeatedRows]) -> float:
        repeats = len(self._query.points) / max(len(self._points), 1)
        return repeats * sum(series.block for series in targets)

    def steps(self) -> Steps[Values]:
        summary = Summary(self.name, self.reason, warnings=self._warnings)
        trained = self._model.trained
        while trained.in_training:
            yield []
        survey = self._survey()
        if not survey.groups:
            return self._result({}, [], summary)
        trained.in_training = any(group.forecasts is None for group in survey.groups)
        try:
            outcome = yield from survey.steps(self._findings)
        finally:
            trained.in_training = False

        for group in outcome.groups:
            trained.groups[group.seed] = replace(group, samples={}, prior=group.dampings)
        trained.recipe = outcome.recipe
        trained.measured_at = min(trained.measured_at, outcome.oldest)
        trained.calls[self._name] += 1
        trained.latest_sizes.append(len(self._points))
        if self._visits:
            self._remember(self._visits, outcome, survey)
        summary = replace(
            summary,
            shots=outcome.spent,
            recipe=outcome.recipe.metadata(),
            measured_at=trained.measured_at,
            warnings=(*summary.warnings, *self._warnings_of(outcome)),
        )
        if outcome.jump and survey.groups[0].prior is not None:
            # The paths may now be damped in other proportions, so the next call trains anew.
            trained.measured_at = -np.inf
        return self._result(outcome.fits, outcome.groups, summary)

    def _warnings_of(self, outcome: Surveyed) -> list[str]:
        fits, weights, allowance = outcome.fits, self._query.weights, self._allowance
        rows = sum(group.targets.block for group in outcome.groups)
        return [
            *fit_warnings(fits, weights, allowance, PointValues()),
            *harm_warnings(fits, weights, PointValues(), allowance, rows),
            *drift_warnings(outcome.jump),
        ]

    def _remember(self, visits: Visits, outcome: Surveyed, survey: Survey) -> None:
        visits.recipe, visits.since = outcome.recipe, min(visits.since, outcome.oldest)
        visits.account.bare += self._bare_rows([group.targets for group in outcome.groups])
        visits.account.spent += (survey.allowance.budget or 0) / survey.allowance.default_shots
        for group in outcome.groups:
            points = self._points[self._wanted(group.labels)]
            for label in group.labels:
                visits.add(label, points, outcome.fits[label])

    def _result(
        self, fits: dict[str, TermFit], groups: Sequence[Group], summary: Summary
    ) -> Values:
        query = self._query
        measured: dict[str, Array] = {}
        for group in groups:
            measured |= dict.fromkeys(group.labels, self._wanted(group.labels))
        table, pooled = np.zeros((len(query.point_of), COLUMNS)), False
        for observable, cells in query.by_observable():
            terms = query.observables[observable]
            for label in sorted(terms.keys() & fits.keys()):
                rows = np.searchsorted(measured[label], self._cell_points[cells])
                table[cells] += terms[label] * columns_of(fits[label])[rows]
            if all(fits[label].rescaled for label in terms.keys() & fits.keys()):
                pooled |= self._pool(table, cells)
            if self._keeps_history:
                history = self._history(digest(sorted(terms.items())))
                angles = self._angles[self._cell_points[cells]]
                table[cells, :-1] = history.filter(angles, table[cells, :-1])
        biases = {label: fit.bias for label, fit in fits.items()}
        summed = [combined_bias(terms, biases) for terms in query.observables]
        heaviest = sorted(
            training_of(groups, fits).items(), key=lambda own: -abs(query.weights.get(own[0], 0))
        )
        return Values.of(table, summed, summary, training=dict(heaviest), pooled=pooled)

    def _pool(self, table: Array, cells: Array) -> bool:
        """Filter one observable's cells together, if its points are close enough to help."""
        points, first, index = np.unique(
            self._cell_points[cells], return_index=True, return_inverse=True
        )
        filtered, pooled = pool(self._template, self._points[points], table[cells[first], :-1])
        table[cells, :-1] = filtered[index]
        return pooled

    def _history(self, name: str) -> History:
        histories = self._model.trained.histories
        histories[name] = histories.pop(name, History())
        if len(histories) > _MAX_HISTORIES:
            del histories[next(iter(histories))]
        return histories[name]

    def _wanted(self, labels: Sequence[str]) -> Array:
        """The points at which some observable holds one of these terms."""
        lists = {id(own): own for label in labels for own in self._needed.get(label, ())}
        return np.unique(np.concatenate(list(lists.values())))

    def _targets(self, labels: Sequence[str], seed: str) -> RepeatedRows:
        angles = self._angles[self._wanted(labels)]
        # Errors come from the scatter among frames, so a few points need more of them.
        return RepeatedRows(angles, 4 if len(angles) < 8 else 2, seed)

    def _reference(self, rng: np.random.Generator) -> Array:
        """Angles round the first points requested: the paths that matter there get trained."""
        angles = self._angles[rng.integers(len(self._angles), size=_REFERENCE_ROWS)]
        widths = rng.uniform(0, _JITTER, (_REFERENCE_ROWS, 1))
        slopes = self._template.slopes
        shifts = (slopes @ rng.normal(size=(slopes.shape[1], _REFERENCE_ROWS))).T
        # A constant may be a bound parameter, which the next circuit will have moved.
        constant = np.diff(slopes.indptr) == 0
        shifts += _CONSTANT_JITTER * constant * rng.normal(size=angles.shape)
        return angles + widths * shifts


def _vanishes(problem: Problem, label: str) -> bool:
    """Whether a quick look proves a term zero at all angles."""
    if not problem.rotations.cone(label).term.x:
        return False
    try:
        return PathGraph(
            problem.rotations, problem.rotations.cone(label), Work(_PROOF_WORK)
        ).is_empty
    except TooMuchWork:
        return False
