"""QAOA whose angles come from mitigated expectation values."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import SamplingMinimumEigensolver, SamplingVQEResult

from qiskit_spectral._errors import SpectralError, check_positive, check_type
from qiskit_spectral.algorithms._cost import Cost, Samples, pauli_sum
from qiskit_spectral.algorithms._layers import Found, Search, depths
from qiskit_spectral.algorithms._transpiling import for_estimator, for_sampler


class QAOAResult(SamplingVQEResult):
    """A ``SamplingVQEResult`` with the estimator's error bar on the eigenvalue."""

    def __init__(self, eigenvalue: float, std: float) -> None:
        super().__init__()
        self.eigenvalue = self.optimal_value = eigenvalue
        self.eigenvalue_std = std


class SpectralQAOA(SamplingMinimumEigensolver):
    """Finds QAOA's angles on an estimator, and then samples the circuit once.

    If a :class:`~qiskit_spectral.SpectralEstimator` can afford the whole landscape, the angles are
    its global minimum. Otherwise layers are added in stages, each tuned by
    :class:`SpectralOptimizer`. The angles and the eigenvalue are as mitigated as the estimator's
    values. The samples are not mitigated.

    Args:
        estimator: Gives the energies. A ``shot_budget`` holds for each call to it.
        sampler: Gives the bitstrings, at its default shots.
        reps: The number of layers.
        seed: Fixes the optimiser's choice of points.
        maxiter: The optimiser's rounds in each stage.
        pass_manager: Transpiles for the sampler, and for an estimator that does not transpile. By
            default circuits are transpiled for the backend that each of them shows.

    >>> from qiskit.primitives import StatevectorEstimator, StatevectorSampler
    >>> from qiskit_spectral import SpectralEstimator
    >>> qaoa = SpectralQAOA(SpectralEstimator(StatevectorEstimator()), StatevectorSampler(seed=1))
    >>> result = qaoa.compute_minimum_eigenvalue(SparsePauliOp(["ZZ", "IZ"], [2, 1]))
    >>> result.best_measurement["bitstring"], result.best_measurement["value"]
    ('01', -3.0)
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2,
        sampler: BaseSamplerV2,
        reps: int = 1,
        seed: int | np.random.Generator | None = None,
        *,
        maxiter: int = 3,
        pass_manager: BasePassManager | None = None,
    ) -> None:
        self.estimator, self.sampler, self.reps, self.seed = estimator, sampler, reps, seed
        self.maxiter, self.pass_manager = maxiter, pass_manager
        self._check_options()

    @classmethod
    def supports_aux_operators(cls) -> bool:
        """They are measured on the estimator, so they need not be diagonal."""
        return True

    def compute_minimum_eigenvalue(self, operator: Any, aux_operators: Any = None) -> QAOAResult:
        """Minimise a diagonal operator.

        Args:
            operator: The cost, a sum of products of Z.
            aux_operators: A list or a dict of operators to estimate at the angles found.

        Returns:
            ``optimal_point`` holds every β and then every γ, as ``qaoa_ansatz(operator, reps)``
            takes them. ``eigenvalue`` and ``eigenvalue_std`` are the estimator's mean cost there.
            ``eigenstate`` maps each sampled bitstring to its share of the shots, and
            ``best_measurement`` is the cheapest of them.
        """
        self._check_options()
        cost, reps, started = Cost.of(operator), int(self.reps), time.perf_counter()
        extras = _read_extras(aux_operators, cost.varying.num_qubits)
        ansatz = cost.circuit(reps)
        # A circuit that the sampler cannot take is refused before the search is paid for.
        for_sampler(ansatz, self.sampler, self.pass_manager)
        circuits = {
            layers: for_estimator(cost.circuit(layers), self.estimator, self.pass_manager)
            for layers in depths(reps)
        }
        rng = np.random.default_rng(self.seed)
        search = Search(self.estimator, cost, circuits, int(self.maxiter), rng)
        idle = Found(np.zeros(ansatz.num_parameters), 0.0, 0.0)
        found = idle if cost.is_constant else search.run()

        result = QAOAResult(cost.constant + found.value, found.std)
        result.optimal_circuit, result.optimal_point = ansatz, found.angles
        result.optimal_parameters = dict(zip(ansatz.parameters, found.angles, strict=True))
        result.cost_function_evals = search.evaluations
        result.optimizer_time = time.perf_counter() - started
        try:
            result.eigenstate = self._sample(ansatz.assign_parameters(found.angles))
            result.best_measurement = cost.best_of(result.eigenstate)
            if aux_operators is not None:
                values = self._estimate(circuits[reps], extras, found)
                is_dict = isinstance(aux_operators, dict)
                result.aux_operators_evaluated = values if is_dict else list(values.values())
        except Exception as error:
            error.add_note(
                f"The search had finished: the energy is {result.eigenvalue} at the angles "
                f"{found.angles.tolist()} of qaoa_ansatz(operator, reps={reps}). The best "
                f"measurement is {result.best_measurement}."
            )
            raise
        return result

    def _check_options(self) -> None:
        primitives = ("estimator", BaseEstimatorV2), ("sampler", BaseSamplerV2)
        for name, kind in primitives:
            if not isinstance(given := getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__}, not {type(given).__name__}.")
        check_positive("reps", self.reps or 0, whole=True)
        check_positive("maxiter", self.maxiter or 0, whole=True)
        check_type("pass_manager", self.pass_manager, BasePassManager)
        np.random.default_rng(self.seed)

    def _sample(self, bound: QuantumCircuit) -> Samples:
        # With its angles known, the transpiler drops idle layers and keeps to a gate's range.
        circuit = for_sampler(bound, self.sampler, self.pass_manager)
        return Samples(self.sampler.run([circuit]).result()[0].data.meas.get_counts())

    def _estimate(
        self, circuit: QuantumCircuit, extras: dict[Any, SparsePauliOp | None], found: Found
    ) -> dict[Any, tuple[float, dict[str, float]]]:
        """Each operator's mean, in one call. One that is None or zero gets zero, as in ``VQE``."""
        values = {key: (0.0, {"std": 0.0}) for key in extras}
        if asked := {key: own for key, own in extras.items() if own is not None}:
            observables = [own.apply_layout(circuit.layout) for own in asked.values()]
            data = self.estimator.run([(circuit, observables, found.angles)]).result()[0].data
            for key, mean, std in zip(asked, data.evs, data.stds, strict=True):
                values[key] = float(mean), {"std": float(std)}
        return values


def _read_extras(operators: Any, width: int) -> dict[Any, SparsePauliOp | None]:
    if not isinstance(operators, dict | list | tuple | None):
        raise TypeError(f"aux_operators must be a list or a dict, not {type(operators).__name__}.")
    extras: dict[Any, SparsePauliOp | None] = {}
    for key, given in (
        operators.items() if isinstance(operators, dict) else enumerate(operators or ())
    ):
        own = None if given is None or (isinstance(given, int) and not given) else pauli_sum(given)
        if own is not None and own.num_qubits != width:
            raise SpectralError(
                f"aux_operators[{key!r}] has {own.num_qubits} qubits and the cost has {width}. "
                "Give both on the same qubits."
            )
        extras[key] = own if own is not None and own.coeffs.any() else None
    return extras
