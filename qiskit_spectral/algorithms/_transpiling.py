"""Fitting an algorithm's own circuits to the devices behind its primitives."""

from typing import Any

from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target, TranspilerError

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._targets import fits
from qiskit_spectral.devices._adapters import describe
from qiskit_spectral.devices._backend import BackendEstimator
from qiskit_spectral.estimators._base import MitigatingEstimator
from qiskit_spectral.estimators._transpiling import DefaultPassManager


def for_estimator(
    circuit: QuantumCircuit, estimator: BaseEstimatorV2, manager: BasePassManager | None
) -> QuantumCircuit:
    """The circuit as the estimator takes it. One that transpiles gets it as it is."""
    if isinstance(estimator, MitigatingEstimator) and _transpiles(estimator):
        return circuit
    target = describe(estimator).target
    if manager is None and target is not None and not fits(circuit, target):
        manager = DefaultPassManager(target)
    return _run(manager, circuit, "estimator")


def for_sampler(
    circuit: QuantumCircuit, sampler: BaseSamplerV2, manager: BasePassManager | None
) -> QuantumCircuit:
    """The circuit as the sampler takes it, with every qubit measured."""
    measured, target = circuit.measure_all(inplace=False), _target_of(sampler)
    if manager is None and target is not None and not fits(measured, target):
        manager = generate_preset_pass_manager(2, target=target, seed_transpiler=0)
    return _run(manager, measured, "sampler")


def _transpiles(estimator: MitigatingEstimator) -> bool:
    """Whether it is from ``from_backend``, or has a ``pass_manager``.

    The latter shows in that it refuses even an empty circuit once that has a layout.
    """
    if isinstance(estimator.inner, BackendEstimator):
        return True
    probe = generate_preset_pass_manager(0, initial_layout=[0]).run(QuantumCircuit(1))
    try:
        estimator.plan([(probe, "I")])
    except SpectralError:
        return True
    return False


def _target_of(sampler: BaseSamplerV2) -> Target | None:
    # Aer's sampler has no public name for its simulator, which adds noise to its own gates alone.
    for name in ("backend", "target", "_backend"):
        shown: Any = getattr(sampler, name, None)
        shown = shown() if callable(shown) else shown
        if isinstance(shown, BackendV2 | Target):
            return getattr(shown, "target", shown)
    return None


def _run(manager: BasePassManager | None, circuit: QuantumCircuit, owner: str) -> QuantumCircuit:
    try:
        return circuit if manager is None else manager.run(circuit)
    except TranspilerError as error:
        raise SpectralError(
            f"The circuit cannot be transpiled for the {owner}'s device: {error.message}"
        ) from error
