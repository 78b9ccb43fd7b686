"""Reading a circuit as a flat list of Clifford gates and Pauli rotations."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, CircuitInstruction, ControlFlowOp, Delay, Measure, Reset
from qiskit.circuit.library import Initialize, PauliEvolutionGate, RZGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import digest

MAX_GATES = 500_000

SELF_INVERSE = frozenset({"cx", "cy", "cz", "ecr", "swap"})
CLIFFORDS = SELF_INVERSE | {"id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg", "iswap", "dcx"}
# The rotations inside each gate, in the order applied: which of its angles, and about what.
ROTATIONS: dict[str, tuple[tuple[int, str], ...]] = {
    **{name: ((0, name),) for name in ("rx", "ry", "rz", "rxx", "ryy", "rzz", "rzx")},
    **dict.fromkeys(("p", "u1"), ((0, "rz"),)),
    **dict.fromkeys(("u", "u3"), ((2, "rz"), (0, "ry"), (1, "rz"))),
}
_EIGHTH_TURNS = {"t": np.pi / 4, "tdg": -np.pi / 4}


class Gate(NamedTuple):
    """A Clifford gate, a gate of ``ROTATIONS``, a barrier or a delay."""

    operation: Any
    qubits: tuple[int, ...]

    @property
    def name(self) -> str:
        return str(self.operation.name)


class NoExactDecomposition(SpectralError):
    """The circuit is valid, but no list of rotations equals it on every estimator."""


def without_final_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    if not circuit.num_clbits:
        return circuit
    return circuit.remove_final_measurements(inplace=False)


def flatten(circuit: QuantumCircuit) -> list[Gate]:
    """Decompose whatever is not a ``Gate`` already. Global phases are dropped."""
    gates: list[Gate] = []
    for gate in _expand(circuit, range(circuit.num_qubits), set()):
        gates.append(gate)
        if len(gates) > MAX_GATES:
            raise SpectralError(
                f"The circuit has more than {MAX_GATES:,} gates once decomposed, which is the "
                "limit. Use a shallower circuit."
            )
    return gates


def _expand(circuit: QuantumCircuit, wires: Sequence[int], used: set[int]) -> Iterator[Gate]:
    wire_of = dict(zip(circuit.qubits, wires, strict=True))
    for instruction in circuit.data:
        operation = instruction.operation
        name, qubits = operation.name, tuple(wire_of[qubit] for qubit in instruction.qubits)
        standard = instruction.is_standard_gate()
        if standard and name in _EIGHTH_TURNS:
            operation, name = RZGate(_EIGHTH_TURNS[name]), "rz"
        if isinstance(operation, Barrier | Delay):
            if operation.is_parameterized():
                raise SpectralError("A delay has a parameter for its duration. Bind it first.")
            yield Gate(operation, qubits)
        elif standard and (name in CLIFFORDS or name in ROTATIONS):
            used.update(qubits)
            yield Gate(operation, qubits)
        elif isinstance(operation, Initialize) and used.isdisjoint(qubits):
            # Its resets do nothing to qubits that are still fresh.
            preparation = operation.definition.copy()
            preparation.data = [step for step in preparation.data if step.name != "reset"]
            yield from _expand(preparation, qubits, used)
        elif qubits or instruction.clbits:
            yield from _expand(_definition(operation), qubits, used)


def _definition(operation: Any) -> QuantumCircuit:
    if isinstance(operation, Measure | Reset | ControlFlowOp):
        kind = "mid-circuit measurement" if isinstance(operation, Measure) else "instruction"
        raise SpectralError(
            f"The {kind} '{operation.name}' is not supported: measurements, resets and control "
            "flow have no spectrum. Remove it, or run this circuit on the inner estimator."
        )
    if isinstance(operation, PauliEvolutionGate):
        return _evolution(operation)
    try:
        if (definition := getattr(operation, "definition", None)) is not None:
            return definition
        alone = QuantumCircuit(operation.num_qubits)
        alone.append(operation, alone.qubits)
        return transpile(
            alone, basis_gates=["cx", "u"], optimization_level=0, qubits_initially_zero=False
        )
    except (QiskitError, TypeError) as error:
        raise SpectralError(
            f"The gate '{operation.name}' is opaque: it has no definition to analyse. Give it "
            "one, or replace it with standard gates."
        ) from error


def _evolution_terms(gate: PauliEvolutionGate) -> SparsePauliOp:
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    return SparsePauliOp.sum(
        [
            SparsePauliOp.from_sparse_observable(part)
            if isinstance(part, SparseObservable)
            else part
            for part in parts
        ]
    )


def _evolution(gate: PauliEvolutionGate) -> QuantumCircuit:
    terms = _evolution_terms(gate)
    if not all(terms.paulis.commutes(pauli).all() for pauli in terms.paulis):
        raise NoExactDecomposition(
            "A PauliEvolutionGate has terms that do not commute, so simulators run it exactly "
            "and devices run a product formula. Choose the formula: decompose or transpile the "
            "circuit first."
        )
    circuit = QuantumCircuit(gate.num_qubits)
    for pauli, weight in zip(terms.paulis, terms.coeffs.real, strict=True):
        circuit.compose(PauliEvolutionGate(pauli, weight * gate.time).definition, inplace=True)
    return circuit


def fingerprint(circuit: QuantumCircuit) -> tuple[Hashable, ...]:
    """Equal for circuits that do the same with parameters of the same names, and no others."""
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}.__getitem__
    steps = [
        (step.name, step.label, *map(index, step.qubits), *map(str, step.params))
        if step.is_standard_gate()
        else (step.name, *map(index, step.qubits), _content(step))
        for step in circuit.data
    ]
    return (circuit.num_qubits, tuple(p.name for p in circuit.parameters), *steps)


def _content(step: CircuitInstruction) -> Hashable:
    operation = step.operation
    if isinstance(operation, Barrier | Measure | Reset | ControlFlowOp):
        return None
    if isinstance(operation, Delay):
        return str(operation.duration), operation.unit
    if isinstance(operation, PauliEvolutionGate):
        terms, synthesis = _evolution_terms(operation), operation.synthesis
        return digest(terms.to_list(), str(operation.time), type(synthesis), synthesis.settings)
    return fingerprint(_definition(operation))
