"""From a pub to a task: the choice of method, and the fallbacks between methods."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.passmanager import BasePassManager
from qiskit.primitives import PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_spectral._errors import SpectralError, check_positive, finite_array
from qiskit_spectral.circuits._gates import NoExactDecomposition, fingerprint
from qiskit_spectral.circuits._observables import read_observable
from qiskit_spectral.execution._requests import Steps
from qiskit_spectral.primitives._allowance import BudgetTooSmall
from qiskit_spectral.primitives._cache import Entry
from qiskit_spectral.primitives._landscape import Landscape, check_domain
from qiskit_spectral.primitives._landscape_design import (
    AFFORDABLE_UNKNOWNS,
    NotSparse,
    first_sentence,
)
from qiskit_spectral.primitives._landscape_method import plan_landscapes
from qiskit_spectral.primitives._options import parameter_name
from qiskit_spectral.primitives._paper_method import plan_paper
from qiskit_spectral.primitives._point_method import plan_points
from qiskit_spectral.primitives._problem import Problem
from qiskit_spectral.primitives._pubs import Query
from qiskit_spectral.primitives._tasks import Context, Task
from qiskit_spectral.primitives._unmitigated import plan_unmitigated

Fixed = Mapping[Parameter | str, float]
_MAX_VERDICTS = 64


class Planner:
    """Plans the pubs of one call. Every refusal happens here, before any shot is spent."""

    def __init__(self, context: Context, pass_manager: BasePassManager | None) -> None:
        self.context, self._options, self._pass_manager = context, context.options, pass_manager

    def problem(self, circuit: QuantumCircuit, fixed: Fixed | None = None) -> Problem:
        """The analysed circuit, or its slice. A circuit is transpiled once for all its slices."""
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
        key = ("problem", fingerprint(circuit), circuit.layout is not None)
        problem = self.context.entry(
            key,
            lambda cached: cached or Problem.of(circuit, self._pass_manager, self.context.device),
        )
        if not fixed:
            return problem
        values = finite_array(list(fixed.values()), "fixed values").tolist()
        by_name = dict(sorted(zip(map(parameter_name, fixed), values, strict=True)))
        if unknown := by_name.keys() - set(problem.template.parameter_names):
            raise SpectralError(f"fixed names {sorted(unknown)}, which the circuit does not have.")
        return self.context.entry(
            (key, tuple(by_name.items())), lambda cached: cached or problem.sliced(by_name)
        )

    @property
    def problems(self) -> dict[Hashable, Entry]:
        return {k: entry for k, entry in self.context.entries.items() if isinstance(entry, Problem)}

    def pub(self, pub: EstimatorPub) -> Task:
        """A task whose result is the pub's ``PubResult``."""
        try:
            problem = self.problem(pub.circuit)
        except NoExactDecomposition as obstacle:
            return plan_unmitigated(self.context, pub, str(obstacle))
        query = Query.of(pub, problem.physical)
        return replace(self._by_method(problem, query), labels=tuple(query.weights))

    def _by_method(self, problem: Problem, query: Query) -> Task:
        method = self._options.method
        if not query.point_of.size:
            return plan_points(self.context, problem, query, "the pub is empty")
        if self._options.preset:
            return plan_paper(self.context, problem, query, as_landscape=False)
        if method == "point":
            return plan_points(self.context, problem, query, "as requested")
        if not problem.template.parameter_names:
            return plan_points(self.context, problem, query, "the circuit has no parameters")
        if method != "auto":
            return self._from_landscapes(problem, query, None)
        return self._cheapest(problem, query)

    def landscape(
        self, circuit: QuantumCircuit, observable: Any, fixed: Fixed | None, precision: float | None
    ) -> Task:
        """A task whose result is a ``Landscape``."""
        check_positive("precision", precision or None)
        if self._options.method == "point":
            raise SpectralError('method="point" measures no landscape. Drop that option.')
        problem = self.problem(circuit, fixed)
        names = problem.template.parameter_names
        if not names:
            raise SpectralError("A landscape needs a free parameter, and none is left. Use run().")
        terms = read_observable(circuit, observable)
        query = Query.everywhere(terms, len(names), precision, problem.physical)
        if self._options.preset:
            task = plan_paper(self.context, problem, query, as_landscape=True)
            return replace(task, labels=tuple(query.weights))
        task = plan_landscapes(self.context, problem, query, self._options.domain_of(names), None)

        def steps() -> Steps[Landscape]:
            return (yield from task.steps()).landscape(query)

        return replace(task, steps=steps, labels=tuple(query.weights))

    def _cheapest(self, problem: Problem, query: Query) -> Task:
        """A landscape if one is affordable, and else the points alone."""
        try:
            problem.template.check_spectrum()
            self._check_domain(problem, query)
        except SpectralError as obstacle:
            return self._fall_back(problem, query, obstacle)
        affordable = max(AFFORDABLE_UNKNOWNS, 2 * len(query.points))
        kind = (tuple(query.weights), affordable, query.precision)
        if (verdict := problem.verdicts.get(kind)) is None:
            try:
                return self._from_landscapes(problem, query, affordable)
            except SpectralError as obstacle:
                if len(problem.verdicts) >= _MAX_VERDICTS:
                    problem.verdicts.clear()
                verdict = problem.verdicts[kind] = obstacle.with_traceback(None)
        if not isinstance(verdict, BudgetTooSmall):
            return plan_points(self.context, problem, query, first_sentence(verdict))
        try:
            reason = f"a landscape needs a budget of {verdict.smallest:,} shots"
            return plan_points(self.context, problem, query, reason)
        except BudgetTooSmall as other:
            raise min(other, verdict, key=lambda error: error.smallest) from None

    def _from_landscapes(self, problem: Problem, query: Query, affordable: int | None) -> Task:
        self._check_domain(problem, query)
        domain = self._options.domain_of(problem.template.parameter_names)
        context, backup = self.context, None
        if self._options.sparsity and affordable is not None:
            # Half the budget is kept for the point method, in case the held-out check fails.
            budget = self._options.shot_budget and self._options.shot_budget // 2
            context = replace(context, options=replace(self._options, shot_budget=budget or None))
            backup = plan_points(context, problem, query, "compressed sensing failed its check")
        task = plan_landscapes(context, problem, query, domain, affordable)

        def steps() -> Steps[PubResult]:
            try:
                return (yield from task.steps()).answer(query)
            except NotSparse as failure:
                if backup is None:
                    raise
                result = yield from backup.steps()
                result.metadata["shots"] += failure.spent
                result.metadata["warnings"].append(f"{failure} The point method was used instead.")
                return result

        if backup is None:
            return replace(task, steps=steps)
        cost = task.cost.total([task.cost, backup.cost]) if task.cost.shots else task.cost
        return replace(task, steps=steps, cost=cost, locks=[*task.locks, *backup.locks])

    def _fall_back(self, problem: Problem, query: Query, obstacle: SpectralError) -> Task:
        reason = first_sentence(obstacle)
        warning = f"The point method was used, without a spectral filter: {reason}."
        return plan_points(self.context, problem, query, reason, [warning])

    def _check_domain(self, problem: Problem, query: Query) -> None:
        names = problem.template.parameter_names
        ranges = self._options.domain_of(names)
        check_domain(query.points, names, {names[axis]: ends for axis, ends in ranges.items()})
