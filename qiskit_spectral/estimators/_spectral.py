"""The spectral estimator."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from qiskit_spectral._errors import SpectralError, SpectralWarning, check_positive
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.circuits._observables import Terms, read_observable
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.diagnostics._report import NoiseReport
from qiskit_spectral.estimators._arguments import takes, with_options
from qiskit_spectral.estimators._base import MitigatingEstimator
from qiskit_spectral.estimators._intake import Fixed, by_name
from qiskit_spectral.estimators._options import (
    Options,
    SpectralOptions,
    check_domain_names,
    check_noise_scale,
)
from qiskit_spectral.estimators._planner import Planner
from qiskit_spectral.estimators._tasks import Task
from qiskit_spectral.methods._diagnosis import Diagnosis, held_values
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.paper._method import PaperMethod
from qiskit_spectral.paper._preset import PaperPreset
from qiskit_spectral.results._landscape import Landscape


class SpectralEstimator(MitigatingEstimator[SpectralOptions]):
    """Wraps an estimator, and returns its values filtered to the circuit's spectrum and rescaled.

    Where that is affordable it measures the whole landscape once, and later calls cost no shots.
    Otherwise it does what :class:`CliffordDataRegression` does.

    Args:
        inner: The estimator that runs the circuits.

    >>> from qiskit.circuit import Parameter
    >>> from qiskit.primitives import StatevectorEstimator
    >>> circuit = QuantumCircuit(1)
    >>> _ = circuit.ry(Parameter("t"), 0)
    >>> result = SpectralEstimator(StatevectorEstimator()).run([(circuit, "Z", [1.0])]).result()[0]
    >>> round(float(result.data.evs), 6), result.metadata["method"]
    (0.540302, 'grid')
    """

    @takes(SpectralOptions)
    def __init__(self, inner: BaseEstimatorV2, options: SpectralOptions) -> None:
        super().__init__(inner, options)

    def landscape(
        self,
        circuit: QuantumCircuit,
        observable: Any,
        fixed: Fixed | None = None,
        *,
        precision: float | None = None,
    ) -> Landscape:
        """Measure, or take from the cache, the mitigated value at all angles.

        Args:
            circuit: As for :meth:`run`.
            observable: One observable.
            fixed: Values for some parameters, or their names. The landscape is over the others.
            precision: As for :meth:`run`.
        """
        if self._options.method == "point":
            raise SpectralError('method="point" measures no landscape. Drop that option.')

        def plan(memory: Memory) -> list[Task]:
            problem = self._intake.problem(circuit, memory, fixed)
            if not problem.template.parameter_names:
                raise SpectralError(
                    "A landscape needs a free parameter, and none is left. Use run()."
                )
            query = _everywhere(problem, read_observable(circuit, observable), precision)
            method = self._paper_method(problem, query, memory)
            if method is None:
                method = self._planner(problem, query, memory).named_landscape()
            return [self._assigned(problem, query, method, lambda found: found.landscape(query))]

        return self._start(plan, itemgetter(0)).result()

    def diagnose(
        self,
        circuit: QuantumCircuit,
        observable: Any,
        fixed: Fixed | None = None,
        *,
        fidelity: bool = False,
        noise_scales: Sequence[float] = (),
        precision: float | None = None,
    ) -> NoiseReport:
        """Measure the raw spectrum beyond the Nyquist limit, and read the noise from it.

        Args:
            circuit: As for :meth:`run`. If its grid is too large, a slice is taken at random
                values of the other parameters, which the report names.
            observable: One observable.
            fixed: Values for some parameters, to choose the slice.
            fidelity: Also measure the average fidelity and purity: from all Pauli operators on up
                to three active qubits, and from a sample of them on more.
            noise_scales: Also fold the gates to these scales, such as ``(3, 5)``, and check that
                each mode decays as zero-noise extrapolation assumes.
            precision: Of each value on the grid.
        """
        scales = tuple(noise_scales)
        for scale in scales:
            check_noise_scale(scale)

        def plan(memory: Memory) -> list[Task]:
            whole = self._intake.problem(circuit, memory, fixed)
            query = _everywhere(whole, read_observable(circuit, observable), precision)
            rng = generator(memory.seed("diagnosis", whole.key))
            held = by_name(fixed or {}) | held_values(whole, query, fidelity, rng)
            problem = self._intake.problem(circuit, memory, {**held})
            budget = self._budget(problem, query, self._connection.device(verbatim=True))
            method = Diagnosis(problem, query, budget, memory, fidelity, scales, rng)
            finish = partial(replace, fixed=held)
            return [self._assigned(problem, query, method, finish, verbatim=True)]

        report = self._start(plan, itemgetter(0)).result()
        if not (hidden := self._connection.device(verbatim=True).noise.hides):
            return report
        note = (
            f"The inner estimator hides noise by its {' and '.join(hidden)}, so this report is of "
            "what is left. To see the device's own noise, turn that off (resilience_level=0), or "
            "use from_backend."
        )
        warnings.warn(note, SpectralWarning, stacklevel=2)
        return replace(report, evidence=(*report.evidence, note))

    @property
    def _insists(self) -> bool:
        return self._options.method != "auto" or self._options.preset is not None

    def _method(self, problem: Problem, query: Query, memory: Memory) -> Method[Any]:
        if query.point_of.size and (paper := self._paper_method(problem, query, memory)):
            return paper
        return self._planner(problem, query, memory).method()

    def _planner(self, problem: Problem, query: Query, memory: Memory) -> Planner:
        check_domain_names(self._options.domain, {*problem.template.parameter_names, *problem.held})
        budget, recipe = self._budget_and_recipe(problem, query, memory)
        return Planner(problem, query, budget, memory, recipe, self._options)

    def _paper_method(self, problem: Problem, query: Query, memory: Memory) -> Method[Any] | None:
        """Return the paper's pipeline if the preset asks for it. It takes no part in planning."""
        if (preset := self._options.preset) is None:
            return None
        budget = self._budget(problem, query, self._connection.device())
        settings = PaperPreset() if preset == "paper" else preset
        return PaperMethod(problem, query, budget, memory, settings)


SpectralEstimator.__doc__ = with_options(SpectralEstimator.__doc__, Options, SpectralOptions)


def _everywhere(problem: Problem, terms: Terms, precision: float | None) -> Query:
    """Return the query for one observable at all angles, which names no point."""
    check_positive("precision", precision or None)
    return Query.everywhere(
        terms, len(problem.template.parameter_names), precision, problem.physical
    )
