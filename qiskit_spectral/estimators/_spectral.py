"""The spectral estimator."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, Literal

from qiskit import QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseEstimatorV2
from qiskit.transpiler import Target

from qiskit_spectral._errors import SpectralError, SpectralWarning, check_choice, check_positive
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.analysis._support import Tier
from qiskit_spectral.cdr._paper import PaperPreset
from qiskit_spectral.circuits._observables import Terms, read_observable
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.diagnostics._report import NoiseReport
from qiskit_spectral.estimators._base import MitigatingEstimator, Seed, Task
from qiskit_spectral.estimators._intake import Fixed, by_name
from qiskit_spectral.estimators._mistakes import explains_runtime_arguments
from qiskit_spectral.estimators._options import (
    DAY,
    DomainLike,
    MethodName,
    NoiseScale,
    Rounds,
    Switch,
    check_noise_scale,
)
from qiskit_spectral.methods._diagnosis import Diagnosis, held_values
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.results._landscape import Landscape


class SpectralEstimator(MitigatingEstimator):
    """Wraps an estimator, and returns its values filtered to the circuit's spectrum and rescaled.

    Where that is affordable it measures the whole landscape once, and later calls cost no shots.
    Otherwise it does what :class:`CliffordDataRegression` does.

    Args:
        inner: The estimator that runs the circuits.
        shot_budget: The most that one pub may cost, training included, as rows × shots ×
            measurement bases. Without it or a precision, rows run at the inner default.
        seed: Fixes the points, frames and training rows, but not the device's shots.
        store: A directory that keeps every result as it arrives, for a rerun to use.
        total_budget: The most shots of all calls together. A call whose plan could pass it is
            refused before its first job. Both budgets can be assigned later, and no other option.
        rounds: The most times that a call waits in the device's queue. With 2, the first results
            decide how the remaining shots are spent.
        method: ``"auto"`` chooses by cost. Any other is used or refused, never replaced.
        tier: ``"bounds"`` skips the exact tier of :func:`frequency_support`.
        domain: ``(low, high)`` for all parameters, or a mapping from some parameters or their
            names to such ranges. Landscapes are then measured, and valid, only there.
        sparsity: Turns on compressed sensing, for up to this many coefficients per term.
        noise_scale: The factor by which folded rows scale the two-qubit gates, or 1 for no such
            rows. ``"auto"`` lets the training rows decide.
        twirling: Whether every two-qubit gate gets random Paulis around it. ``"auto"`` lets the
            pilot decide.
        decoupling: Likewise for echo pulses on idle qubits, which need the device's ``target``.
        history: In the point method, filter each value with those of earlier calls.
        preset: ``"paper"`` or a :class:`PaperPreset` runs the published pipeline instead.
        target: The device's gates and timings, if ``inner`` shows no ``target`` or ``backend``.
        pass_manager: Transpiles each circuit once. Pass logical circuits and observables.
        max_age: Seconds after which a landscape, a model or a stored result is measured again.
        max_cache_bytes: Beyond about this size, the least recently used entries are dropped.
        max_job_shots: Work is split so that no inner job holds more shots. By default, the
            device's own limit.
        max_job_rows: Likewise for rows.
        circuit_price: What the service charges for a circuit, in shots. The more, the fewer
            circuits are used. By default 1,000 on a remote backend other than IBM's, and else 0.
        compiles: Whether the service may remove gates from circuits, which brings a warning and
            wider error bars. By default it is assumed of any remote backend that is not known.
        device_name: Tells devices apart in a store, if ``inner`` shows no backend.
        progress: Whether slow work shows a bar. By default, in a terminal and in Jupyter.

    >>> from qiskit.circuit import Parameter
    >>> from qiskit.primitives import StatevectorEstimator
    >>> circuit = QuantumCircuit(1)
    >>> _ = circuit.ry(Parameter("t"), 0)
    >>> result = SpectralEstimator(StatevectorEstimator()).run([(circuit, "Z", [1.0])]).result()[0]
    >>> round(float(result.data.evs), 6), result.metadata["method"]
    (0.540302, 'grid')
    """

    @explains_runtime_arguments
    def __init__(
        self,
        inner: BaseEstimatorV2,
        shot_budget: int | None = None,
        seed: Seed = None,
        store: str | os.PathLike[str] | None = None,
        *,
        total_budget: int | None = None,
        rounds: Rounds = 2,
        method: MethodName = "auto",
        tier: Tier = "auto",
        domain: DomainLike | None = None,
        sparsity: int | None = None,
        noise_scale: NoiseScale = "auto",
        twirling: Switch = "auto",
        decoupling: Switch = "auto",
        history: bool = False,
        preset: Literal["paper"] | PaperPreset | None = None,
        target: Target | None = None,
        pass_manager: BasePassManager | None = None,
        max_age: float | None = DAY,
        max_cache_bytes: int = 1 << 28,
        max_job_shots: int | None = None,
        max_job_rows: int | None = None,
        circuit_price: float | None = None,
        compiles: bool | None = None,
        device_name: str | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(preset, PaperPreset):
            check_choice("preset", preset, (None, "paper"))
        super().__init__(
            inner,
            shot_budget,
            seed,
            store,
            total_budget=total_budget,
            rounds=rounds,
            noise_scale=noise_scale,
            twirling=twirling,
            decoupling=decoupling,
            history=history,
            target=target,
            pass_manager=pass_manager,
            max_age=max_age,
            max_cache_bytes=max_cache_bytes,
            max_job_shots=max_job_shots,
            max_job_rows=max_job_rows,
            circuit_price=circuit_price,
            compiles=compiles,
            device_name=device_name,
            progress=progress,
        )
        paper = PaperPreset() if isinstance(preset, str) else preset
        self._options = replace(
            self._options, method=method, tier=tier, domain=domain, sparsity=sparsity, preset=paper
        )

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
            method = self._choice(problem, query, memory).for_landscape()
            return [Task(problem, query, method, lambda charted: charted.landscape(query))]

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
        for scale in (scales := tuple(noise_scales)):
            check_noise_scale(scale)

        def plan(memory: Memory) -> list[Task]:
            whole = self._intake.problem(circuit, memory, fixed)
            query = _everywhere(whole, read_observable(circuit, observable), precision)
            rng = generator(memory.seed("diagnosis", whole.key))
            held = by_name(fixed or {}) | held_values(whole, query, fidelity, rng)
            problem = self._intake.problem(circuit, memory, dict(held.items()))
            allowance = self._allowance(problem, query, verbatim=True)
            method = Diagnosis(problem, query, allowance, memory, fidelity, scales, rng)
            return [Task(problem, query, method, partial(replace, fixed=held), verbatim=True)]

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


def _everywhere(problem: Problem, terms: Terms, precision: float | None) -> Query:
    check_positive("precision", precision or None)
    return Query.everywhere(
        terms, len(problem.template.parameter_names), precision, problem.physical
    )
