"""The grid and sparse methods: measure each term's whole landscape once, and answer from it."""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.circuits._observables import Terms, measurement_bases
from qiskit_spectral.execution._requests import Steps, together
from qiskit_spectral.fourier._designs import Domain
from qiskit_spectral.primitives._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.primitives._charts import Chart, Charted
from qiskit_spectral.primitives._groups import Group, GroupBuilder, LandscapeRows
from qiskit_spectral.primitives._landscape_design import (
    NotSparse,
    choose_designs,
    keep_what_matters,
    term_bases,
)
from qiskit_spectral.primitives._plan import Cost
from qiskit_spectral.primitives._problem import Problem
from qiskit_spectral.primitives._pubs import Query
from qiskit_spectral.primitives._survey import Survey
from qiskit_spectral.primitives._tasks import Context, Summary, Task, fit_warnings

_REFERENCE_ROWS = 256


@dataclass(eq=False)
class _Entry:
    """Terms that are measured together. Jobs change it under ``lock``, and only on success."""

    method: str
    reason: str
    groups: Sequence[Group]
    noise_scale: float | None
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


def plan_landscapes(
    context: Context, problem: Problem, query: Query, domain: Domain, affordable: int | None
) -> Task:
    """Plan a task whose result is a ``Charted``. Refuses terms of over ``affordable`` unknowns."""

    def draft(cached: _Shelf | None) -> _Shelf:
        shelf = cached or _Shelf()
        young = [entry for entry in shelf.entries if entry.measured_at >= context.not_before]
        return replace(shelf, entries=young)

    problem.template.check_spectrum()
    key = ("landscapes", problem.key, tuple(domain.items()), query.precision == 0)
    shelf: _Shelf = context.entry(key, draft)
    allowance, weights = context.allowance(query, problem), query.weights

    entries = [entry for entry in shelf.entries if not entry.labels.isdisjoint(weights)]
    known = shelf.vanishing.union(*(entry.labels for entry in entries))
    new = None
    if missing := {label: weight for label, weight in weights.items() if label not in known}:
        new = _new_entry(context, problem, shelf, missing, allowance, domain, affordable)
        entries += [new] if new else []

    due = [entry for entry in entries if not entry.satisfies(allowance)]
    shares = _shares(problem, due, allowance)
    costs = [
        _survey(problem, entry, weights, shares[entry]).cost()
        for entry in due
        if (entry, allowance.precision) not in context.claimed
    ]
    context.claimed.update((entry, allowance.precision) for entry in due)
    shelf.entries += [new] if new else []
    sparse = [entry for entry in entries if entry.method == "sparse"]
    method = "sparse" if sparse or (not entries and context.options.method == "sparse") else "grid"
    reason = (sparse or entries)[0].reason if entries else "no term needs measuring"

    def steps() -> Steps[Charted]:
        sparsity = context.options.sparsity
        spent = yield from together(
            [_measure(problem, entry, weights, shares[entry], sparsity) for entry in due]
        )
        charts = [entry.chart for entry in entries if entry.chart]
        summary = Summary(
            method,
            reason,
            shots=sum(spent),
            noise_scale=max((entry.noise_scale or 1 for entry in entries), default=1.0),
            measured_at=min((entry.measured_at for entry in entries), default=np.inf),
            warnings=tuple(message for chart in charts for message in chart.warnings),
        )
        return Charted(charts, problem.template.parameter_names, domain, summary)

    return Task(method, reason, Cost.total(costs), problem, [entry.lock for entry in due], steps)


def _new_entry(
    context: Context,
    problem: Problem,
    shelf: _Shelf,
    weights: Terms,
    allowance: Allowance,
    domain: Domain,
    affordable: int | None,
) -> _Entry | None:
    options = context.options
    functions = term_bases(problem, list(weights), options, affordable)
    shelf.vanishing.update(label for label, basis in functions.items() if not basis.size)
    if not (
        bases := measurement_bases([label for label, basis in functions.items() if basis.size])
    ):
        return None
    seed = context.seed(problem.key, bases, tuple(domain.items()))
    by_basis = [[functions[label] for label in labels] for labels in bases]
    designs, reason = choose_designs(by_basis, options, domain, seed)
    targets = [LandscapeRows(problem.template, design) for design in designs]

    builder = GroupBuilder(problem, bases, _reference(problem, domain, seed), seed)
    fewest = builder.fewest_rows + sum(series.minimum for series in targets)
    fewest *= 2 if (options.fixed_noise_scale or 1) > 1 else 1
    allowance.check(fewest)
    groups = builder.build(targets, weights, allowance.extra_training_rows(targets, fewest))
    return _Entry(designs[0].method, reason, groups, options.fixed_noise_scale)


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
    if allowance.budget is None or len(due) < 2:
        return dict.fromkeys(due, allowance)
    rows = [Survey(problem, e.groups, allowance, e.noise_scale).fewest_rows for e in due]
    allowance.check(sum(rows))
    spare = (allowance.budget - MIN_SHOTS * sum(rows)) // len(due)
    return {
        entry: replace(allowance, budget=MIN_SHOTS * own + spare)
        for entry, own in zip(due, rows, strict=True)
    }


def _survey(problem: Problem, entry: _Entry, weights: Terms, allowance: Allowance) -> Survey:
    # Measured terms follow this pub's weights. Unmeasured ones may be another pub's as well.
    groups = [group.weighted(weights) if entry.chart else group for group in entry.groups]
    return Survey(problem, groups, allowance, entry.noise_scale)


def _measure(
    problem: Problem, entry: _Entry, weights: Terms, allowance: Allowance, sparsity: int | None
) -> Steps[int]:
    """Bring an entry up to the allowance, and return the shots spent."""
    while entry.in_progress:
        yield []
    if entry.satisfies(allowance):
        return 0
    if entry.failure:
        raise NotSparse(*entry.failure.args)
    review = partial(keep_what_matters, sparsity=int(sparsity)) if sparsity else None
    entry.in_progress = True
    try:
        outcome = yield from _survey(problem, entry, weights, allowance).steps(review)
    except NotSparse as failure:
        # Remembered, so that a loop does not pay for the same failed check at every call.
        entry.failure, entry.measured_at = failure, time.time()
        raise
    finally:
        entry.in_progress = False
    used = {t: w for g in outcome.groups for t, w in zip(g.labels, g.weights, strict=True)}
    warnings = fit_warnings(outcome.fits, used, allowance, coefficients=True)
    entry.groups, entry.noise_scale = outcome.groups, outcome.noise_scale
    entry.measured_at = min(entry.measured_at, outcome.oldest)
    entry.chart = Chart.of(outcome, warnings)
    entry.precision = allowance.precision or np.inf
    return outcome.spent
