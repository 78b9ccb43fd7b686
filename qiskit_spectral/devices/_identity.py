"""How a store tells devices apart. Stored records are filed under these hashes: keep them."""

import sys
from collections.abc import Callable
from typing import Any

from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_spectral._hashing import digest
from qiskit_spectral.devices._models import chosen_model, of_noise_model

_MITIGATION_OPTIONS = ("resilience_level", "resilience", "twirling", "dynamical_decoupling")


def identity(estimator: Any, *parts: Callable[[], str]) -> str:
    """Of an estimator's class, of what ``parts`` say of its noise, and of its own mitigation."""
    noise = sorted({part() for part in parts})
    return digest(type(estimator).__qualname__, noise, mitigation(estimator))


def mitigation(estimator: Any) -> list[str]:
    options = getattr(estimator, "options", None)
    return [repr(getattr(options, name, None)) for name in _MITIGATION_OPTIONS]


def of_backend(source: BackendV2 | Target) -> str:
    name = getattr(source, "name", None)
    if is_instance(source, "qiskit_ibm_runtime", "IBMBackend"):
        # Real hardware is recalibrated all day. Its name is what stays, and max_age covers drift.
        return digest(name)
    target = getattr(source, "target", source)
    errors = sorted(
        (gate, repr(qubits), properties.error)
        for gate in target.operation_names
        for qubits, properties in target[gate].items()
        if properties is not None
    )
    noise = chosen_model(source)
    return digest(name, errors, noise and of_noise_model(noise))


def is_instance(value: object, module: str, name: str) -> bool:
    """``isinstance`` without a slow import: a class that was never imported has no instances."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
