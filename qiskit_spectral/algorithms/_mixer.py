"""QAOA's mixer, given as an operator or as a circuit, read as the circuit of one layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import PauliEvolutionGate, evolved_operator_ansatz
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.algorithms._operators import (
    check_hermitian,
    pauli_terms_as_given,
    split_identity,
)
from qiskit_spectral.circuits._gates import instructions
from qiskit_spectral.circuits._template import Template

MixerLike: TypeAlias = QuantumCircuit | SparsePauliOp | SparseObservable | Pauli | Operator

# Up to this width, a mixer that the transpiler cannot cancel is multiplied out.
_DENSE_QUBITS = 8


@dataclass(frozen=True, eq=False)
class Mixer:
    """The ``circuit`` of one layer's mixer. Each layer gets a copy of each of its parameters."""

    circuit: QuantumCircuit

    @classmethod
    def of(cls, mixer: MixerLike | None, width: int) -> Mixer:
        """Read a user's mixer. An operator B gives exp(−iβB), and None gives B = ΣX."""
        if mixer is None:
            mixer = SparsePauliOp.from_sparse_list([("X", [q], 1) for q in range(width)], width)
        if isinstance(mixer, QuantumCircuit):
            return cls(read_part("mixer", mixer, width))
        _check_width("mixer", mixer, width)
        if isinstance(mixer, Operator):
            return cls(_exact_evolution(mixer))
        terms = pauli_terms_as_given(mixer)
        check_hermitian(terms.simplify(atol=0, rtol=0))
        return cls(evolution(_grouped(split_identity(terms)[1])))

    @cached_property
    def units(self) -> Array:
        """For each parameter, the value that turns its fastest gate as β = 1 turns the X mixer."""
        slopes = abs(Template.of(self.circuit).slopes).toarray().max(axis=0, initial=0)
        return 2 / np.where(slopes > 0, slopes, 2)

    @cached_property
    def can_idle(self) -> bool:
        """Whether it does nothing when its parameters are zero."""
        at_zero = self.circuit.assign_parameters(np.zeros(self.circuit.num_parameters))
        left = transpile(at_zero, basis_gates=["u", "cx"], optimization_level=1)
        left.data = [step for step in left.data if step.name not in ("barrier", "delay")]
        if not left.data or left.num_qubits > _DENSE_QUBITS:
            return not left.data
        return Operator(left).equiv(np.eye(2**left.num_qubits))


def evolution(terms: SparsePauliOp) -> QuantumCircuit:
    """Return exp(−it·term) for one term after another, as ``qaoa_ansatz`` builds a layer."""
    if not terms.coeffs.any():
        return QuantumCircuit(terms.num_qubits)
    return evolved_operator_ansatz(terms, remove_identities=False)


def read_part(name: str, circuit: QuantumCircuit, width: int) -> QuantumCircuit:
    """Return a user's mixer or initial state without its registers, bits and layout."""
    _check_width(name, circuit, width)
    if any(step.clbits for step in circuit.data):
        raise SpectralError(
            f"{name} measures qubits or reads bits. Remove that: QAOA measures once, at the end."
        )
    plain = QuantumCircuit(width)
    _append_opened(plain, circuit, range(width))
    if plain.num_parameters and Template.of(plain).nonlinear:
        raise SpectralError(
            f"{name} has an angle that is not linear in its parameters, so the energy has no "
            "finite spectrum to fit. Give that angle a parameter of its own."
        )
    # A parameter that only turns the global phase keeps its place among the angles.
    plain.global_phase = sum(set(circuit.parameters) - set(plain.parameters), 0.0)
    return plain


def _check_width(name: str, part: Any, width: int) -> None:
    if part.num_qubits != width:
        raise SpectralError(
            f"{name} has {part.num_qubits} qubits and the cost has {width}. Give both on the same "
            "qubits, before any transpiling."
        )


def _append_opened(plain: QuantumCircuit, circuit: QuantumCircuit, wires: Sequence[int]) -> None:
    """Append a circuit, with its subcircuits opened and evolution gates as product formulas.

    Otherwise a simulator would run the exact evolution and a device the formula, and angles found
    on one would not suit the other.
    """
    for operation, qubits in instructions(circuit):
        places = [wires[qubit] for qubit in qubits]
        is_evolution = isinstance(operation, PauliEvolutionGate)
        if is_evolution and isinstance(operation.operator, SparsePauliOp):
            terms = _grouped(operation.operator)
            operation = PauliEvolutionGate(terms, operation.time, synthesis=operation.synthesis)
        if (is_evolution or type(operation) in (Gate, Instruction)) and operation.definition:
            _append_opened(plain, operation.definition, places)
        else:
            plain.append(operation, places)


def _exact_evolution(mixer: Operator) -> QuantumCircuit:
    """Return exp(−iβB) for a matrix B, as rotations about Z in the basis of its eigenvectors."""
    matrix, width = mixer.data, mixer.num_qubits
    if not np.allclose(matrix, matrix.conj().T, rtol=0, atol=1e-9 * abs(matrix).max()):
        raise SpectralError("The mixer's matrix is not Hermitian. Pass the generator B.")
    levels, vectors = np.linalg.eigh(matrix)
    weights = scipy.linalg.hadamard(len(levels)) @ levels / len(levels)
    terms = [
        (f"{mask:0{width}b}".translate(str.maketrans("01", "IZ")), weights[mask])
        for mask in np.flatnonzero(abs(weights) > 1e-12 * abs(weights).max())
        if mask
    ]
    circuit = QuantumCircuit(width)
    if terms:
        circuit.unitary(vectors.conj().T, circuit.qubits)
        circuit.compose(evolution(SparsePauliOp.from_list(terms)), inplace=True)
        circuit.unitary(vectors, circuit.qubits)
    return circuit


def _grouped(terms: SparsePauliOp) -> SparsePauliOp:
    """Move each term up to the first that flips the same qubits and commutes with it.

    XX + YY keeps the number of ones only if no other term runs between the two. In general, such
    a group evolves exactly, and so connects only bitstrings that the whole operator connects.
    """
    firsts: dict[object, int] = {}
    places = []
    for index, (x, z) in enumerate(zip(terms.paulis.x, terms.paulis.z, strict=True)):
        group = (x.tobytes(), np.sum(x & z) % 2) if x.any() else index
        places.append(firsts.setdefault(group, index))
    return terms[np.argsort(places, kind="stable")]
