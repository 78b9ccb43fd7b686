"""The grid and sparse methods: measure each term's whole landscape once, and answer from it."""

import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.budget._cost import Cost, Forecast
from qiskit_spectral.budget._default_cost import DefaultCost, bare_rows, rows_for_landscape
from qiskit_spectral.cdr._builder import GroupBuilder
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._series import LandscapeRows
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.execution._requests import Steps, together
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.fourier._designs import Domain
from qiskit_spectral.methods._landscape_design import (
    NotSparse,
    NotYet,
    Sampling,
    choose_designs,
    keep_what_matters,
    term_bases,
)
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._survey import Survey
from qiskit_spectral.methods._visits import Visits
from qiskit_spectral.methods._warnings import drift_warnings, fit_warnings, harm_warnings
from qiskit_spectral.results._answers import UNTOUCHED, Summary
from qiskit_spectral.results._charts import Chart, Charted

_REFERENCE_ROWS = 256


@dataclass(eq=False)
class _Entry:
    """Terms that are measured together. Jobs change it under ``lock``, and only on success."""

    method: str
    reason: str
    groups: Sequence[Group]
    recipe: Recipe
    default_cost: DefaultCost | None = None
    chart: Chart | None = None
    precision: float = np.inf
    measured_at: float = np.inf
    in_progress: bool = False
    failure: NotSparse | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        self.labels = frozenset(label for group in self.groups for label in group.labels)

    def satisfies(self, allowance: Allowance) -> bool:
        return self.chart is not None and (allowance.precision or np.inf) >= self.precision


@dataclass(eq=False)
class _Shelf:
    """All that is known of the landscapes of one circuit."""

    entries: list[_Entry] = field(default_factory=list)
    vanishing: set[str] = field(default_factory=set)

    @property
    def nbytes(self) -> int:
        groups = sum(group.nbytes for entry in self.entries for group in entry.groups)
        return groups + sum(entry.chart.nbytes for entry in self.entries if entry.chart)


class LandscapeMethod(Method[Charted]):
    """Measures the terms that the cache lacks, or holds at too coarse a precision."""

    def __init__(
        self,
        problem: Problem,
        query: Query,
        allowance: Allowance,
        memory: Memory,
        sampling: Sampling,
        recipe: Recipe,
        visits: Visits,
    ) -> None:
        def draft(cached: _Shelf | None) -> _Shelf:
            shelf = cached or _Shelf()
            young = [entry for entry in shelf.entries if entry.measured_at >= memory.not_before]
            return replace(shelf, entries=young)

        problem.template.check_spectrum()
        self._problem, self._sampling, self._weights = problem, sampling, query.weights
        key = ("landscapes", problem.key, tuple(sampling.domain.items()), query.precision == 0)
        shelf: _Shelf = memory.entry(key, draft)
        held = [entry for entry in shelf.entries if not entry.labels.isdisjoint(query.weights)]
        known = shelf.vanishing.union(*(entry.labels for entry in held))
        functions = term_bases(problem, [t for t in query.weights if t not in known], sampling)
        shelf.vanishing.update(label for label, basis in functions.items() if not basis.size)
        self._query, self._visits, self._memory = query, visits, memory
        new = self._new_entries(functions, allowance, memory, recipe)

        self._entries = held + new
        due = [entry for entry in self._entries if not entry.satisfies(allowance)]
        self._shares = _shares(problem, due, allowance)
        unpaid = [entry for entry in due if (entry, allowance.precision) not in memory.claimed]
        self.cost = Cost.total([self._survey(entry).cost() for entry in unpaid])
        memory.claimed.update((entry, allowance.precision) for entry in due)
        shelf.entries += new
        self.locks = [entry.lock for entry in due]
        self._passing: list[str] = []
        self.name = "sparse" if sampling.method == "sparse" else "grid"
        self.reason = "no term needs measuring"
        if leading := max(self._entries, key=lambda entry: entry.method == "sparse", default=None):
            self.name, self.reason = leading.method, leading.reason

    def forecast(self, figures: bool = True) -> Forecast:
        observables = self._query.observables if figures else None
        return Forecast.total([self._survey(entry).forecast(observables) for entry in self._shares])

    def steps(self) -> Steps[Charted]:
        spent = yield from together([self._measure(entry) for entry in self._shares])
        charts = [entry.chart for entry in self._entries if entry.chart]
        summary = Summary(
            self.name,
            self.reason,
            shots=sum(spent),
            recipe=max(
                (entry.recipe for entry in self._entries), key=lambda own: own.noise_scale or 1
            ).metadata()
            if self._entries
            else UNTOUCHED,
            measured_at=min((entry.measured_at for entry in self._entries), default=np.inf),
            warnings=(*self._passing, *(message for own in charts for message in own.warnings)),
        )
        names = self._problem.template.parameter_names
        return Charted(charts, names, self._sampling.domain, summary)

    def _new_entries(
        self,
        functions: Mapping[str, Basis],
        allowance: Allowance,
        memory: Memory,
        recipe: Recipe,
    ) -> list[_Entry]:
        """One entry for all the terms that need measuring, or none."""
        problem, domain = self._problem, self._sampling.domain
        if not (bases := measurement_bases([t for t, basis in functions.items() if basis.size])):
            return []
        seed = memory.seed(problem.key, bases, tuple(domain.items()))
        by_basis = [[functions[label] for label in labels] for labels in bases]
        designs, reason = choose_designs(by_basis, self._sampling, seed)
        targets = [LandscapeRows(problem.template, design) for design in designs]

        def entry(allowance: Allowance, recipe: Recipe, cost: DefaultCost | None = None) -> _Entry:
            thorough = allowance.worth(cost).counts_shots
            builder = GroupBuilder(
                problem, bases, _reference(problem, domain, seed), seed, thorough
            )
            fewest = builder.fewest_rows + sum(series.minimum for series in targets)
            fewest *= 2 if (recipe.noise_scale or 1) > 1 else 1
            extra = allowance.worth(cost).covering(fewest).extra_training_rows(targets, fewest)
            groups = builder.build(targets, self._weights, extra)
            return _Entry(designs[0].method, reason, groups, recipe, cost)

        if not allowance.by_default:
            return [entry(allowance, recipe)]
        if memory.holds and (plain := recipe.plain()):
            # Stores of version 1 hold default calls as the fewest rows, at the inner default.
            stored = entry(allowance, plain)
            survey = Survey(problem, stored.groups, allowance.worth(None), plain)
            if memory.holds(survey.pilot_requests()):
                return [stored]
        return [entry(allowance, recipe, self._default_cost(targets, allowance))]

    def _default_cost(self, targets: Sequence[LandscapeRows], allowance: Allowance) -> DefaultCost:
        """What a new landscape may cost. Refuses one that has not paid for itself."""
        needed = rows_for_landscape(sum(series.unknowns for series in targets), len(targets))
        bare, account = bare_rows(self._query, len(targets)), self._visits.account
        if self._sampling.optional and not account.allows(needed, bare, allowance.default_shots):
            raise NotYet(needed, len(targets))
        return account.cost_of_landscape(needed, bare, self._sampling.optional)

    def _survey(self, entry: _Entry) -> Survey:
        # Measured terms follow this pub's weights. Unmeasured ones may be another pub's as well.
        groups = [own.weighted(self._weights) if entry.chart else own for own in entry.groups]
        sparsity = self._sampling.sparsity
        review = partial(keep_what_matters, sparsity=int(sparsity)) if sparsity else None
        return Survey(self._problem, groups, self._shares[entry], entry.recipe, review)

    def _measure(self, entry: _Entry) -> Steps[int]:
        """Bring an entry up to its allowance, and return the shots spent."""
        allowance, memory = self._shares[entry], self._memory
        while entry.in_progress:
            yield []
        if entry.satisfies(allowance):
            return 0
        if entry.failure:
            raise NotSparse(*entry.failure.args)
        entry.in_progress = True
        try:
            outcome = yield from self._survey(entry).steps(memory.findings, memory.row_sizes)
        except NotSparse as failure:
            # Remembered, so that a loop does not pay for the same failed check at every call.
            entry.failure, entry.measured_at = failure, time.time()
            raise
        finally:
            entry.in_progress = False
        used = {t: w for g in outcome.groups for t, w in zip(g.labels, g.weights, strict=True)}
        fits = outcome.fits
        warnings = outcome.recipe.warnings + fit_warnings(fits, used, allowance)
        if points := len(self._query.points):
            rows = points * len(outcome.groups)
            warnings += harm_warnings(fits, used, allowance, rows)
        if entry.chart is None:
            bases = [zip(g.labels, g.targets.design.bases, strict=True) for g in outcome.groups]
            fits = self._visits.refined(fits, dict(pair for own in bases for pair in own))
        self._passing += drift_warnings(outcome.jump)
        entry.groups, entry.recipe = outcome.groups, outcome.recipe
        entry.measured_at = min(entry.measured_at, outcome.oldest)
        entry.chart = Chart.of(outcome.groups, fits, warnings)
        entry.precision = allowance.precision or np.inf
        return outcome.spent


def _reference(problem: Problem, domain: Domain, seed: str) -> Array:
    """Angles all over the landscape, by which training paths are weighted."""
    width = len(problem.template.parameter_names)
    rng = generator(seed, "reference")
    # One sample in each slice of each axis, which pins the weights of simple paths.
    strata = rng.permuted(np.tile(np.arange(_REFERENCE_ROWS)[:, None], width), axis=0)
    uniform = (strata + rng.random(width)) / _REFERENCE_ROWS
    sizes = abs(problem.template.slopes).toarray() if width else np.zeros((0, 0))
    slowest = np.min(sizes, axis=0, where=sizes > 1e-6, initial=np.inf)
    points = uniform * 2 * np.pi / np.where(np.isfinite(slowest), slowest, 1)
    for axis, (low, high) in domain.items():
        points[:, axis] = low + (high - low) * uniform[:, axis]
    return problem.template.angles(points)


def _shares(
    problem: Problem, due: Sequence[_Entry], allowance: Allowance
) -> dict[_Entry, Allowance]:
    """Each entry gets the fewest shots that it needs, and an equal part of the rest."""
    if allowance.by_default:
        return {entry: allowance.worth(entry.default_cost) for entry in due}
    if allowance.budget is None or len(due) < 2:
        return dict.fromkeys(due, allowance)
    rows = [Survey(problem, e.groups, allowance, e.recipe).fewest_rows for e in due]
    allowance.covering(sum(rows))
    spare = (allowance.budget - MIN_SHOTS * sum(rows)) // len(due)
    return {
        entry: replace(allowance, budget=MIN_SHOTS * own + spare)
        for entry, own in zip(due, rows, strict=True)
    }
