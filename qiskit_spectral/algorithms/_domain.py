"""The ``domain`` option of an estimator, as bounds on a circuit's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from qiskit_spectral._arrays import Array
from qiskit_spectral.estimators._spectral import SpectralEstimator


def domain_of(estimator: BaseEstimatorV2) -> Any:
    """Return the option as the user gave it, or None."""
    return estimator.options.domain if isinstance(estimator, SpectralEstimator) else None


def bounds_on(circuit: QuantumCircuit, domain: Any) -> Array:
    """Return the lower and the upper ends, shape ``(2, parameters)``. Open ends are infinite."""
    named, unbounded = _by_name(domain), (-np.inf, np.inf)
    others = unbounded if domain is None or isinstance(domain, Mapping) else domain
    ends = [named.get(parameter.name, others) for parameter in circuit.parameters]
    return np.array(ends, dtype=float).reshape(-1, 2).T


def suits(circuit: QuantumCircuit, domain: Any) -> bool:
    """Return whether the circuit has every parameter that the domain names."""
    return _by_name(domain).keys() <= {parameter.name for parameter in circuit.parameters}


def _by_name(domain: Any) -> dict[str, Any]:
    named = domain.items() if isinstance(domain, Mapping) else ()
    return {str(parameter): ends for parameter, ends in named}
