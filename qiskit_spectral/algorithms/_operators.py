"""Reading operators whatever their scale. Qiskit's own coercion drops weights below 1e-8."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._observables import Observables, read_observable

# Beside the largest weight, a weight or an imaginary part below these shares is a rounding error.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_IMAGINARY = 1e-14, 1e-9


def pauli_sum(operator: Any) -> SparsePauliOp:
    """Return an operator, in any form that an estimator takes, with no term twice."""
    terms = pauli_terms_as_given(operator)
    summed = terms.simplify(atol=0, rtol=0)
    is_identity = ~(summed.paulis.x | summed.paulis.z).any(axis=1)
    kept = is_identity | (abs(summed.coeffs) > _NEGLIGIBLE_WEIGHT * unit_of(terms))
    check_hermitian(summed)
    return _with_terms(summed, kept)


def pauli_terms_as_given(operator: Any) -> SparsePauliOp:
    """Return an operator's terms in their order, without merging or dropping any."""
    if isinstance(operator, Mapping) and operator:
        parts = [
            SparseObservable(term) * weight
            for term, weight in operator.items()
            if isinstance(term, str | Pauli)
        ]
        if len(parts) == len(operator):
            operator = sum(parts[1:], parts[0])
    if isinstance(operator, SparseObservable):
        operator = SparsePauliOp.from_sparse_observable(operator)
    if not isinstance(operator, SparsePauliOp) or operator.coeffs.dtype == object:
        width = Observables.coerce(operator).num_qubits
        terms = read_observable(QuantumCircuit(width), operator)
        operator = SparsePauliOp.from_list(list(terms.items()), num_qubits=width)
    if not np.isfinite(operator.coeffs).all():
        raise SpectralError("The operator has a NaN or infinite weight. Make it finite.")
    return operator


def check_hermitian(operator: SparsePauliOp) -> None:
    """Refuse weights that are not real."""
    weights = operator.coeffs
    if (abs(weights.imag) > _NEGLIGIBLE_IMAGINARY * abs(weights).max()).any():
        raise SpectralError("The operator is not Hermitian. Give its Pauli terms real weights.")


def split_identity(operator: SparsePauliOp) -> tuple[float, SparsePauliOp]:
    """Return the weight of the identity, and the other terms."""
    varies = (operator.paulis.x | operator.paulis.z).any(axis=1)
    return float(operator.coeffs[~varies].real.sum()), _with_terms(operator, varies)


def unit_of(operator: SparsePauliOp) -> float:
    """Return the largest weight of any term but the identity, or 1 if there is no such term."""
    varies = (operator.paulis.x | operator.paulis.z).any(axis=1)
    return float(abs(operator.coeffs[varies]).max(initial=0)) or 1.0


def _with_terms(operator: SparsePauliOp, kept: Any) -> SparsePauliOp:
    if not kept.any():
        return SparsePauliOp("I" * operator.num_qubits, 0)
    return SparsePauliOp(operator.paulis[kept], operator.coeffs[kept].real)
