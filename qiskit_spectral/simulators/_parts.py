"""The parts of a circuit that no gate and no term joins, whose shots are independent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction

from qiskit_spectral._arrays import Array
from qiskit_spectral.devices._settings import REGISTER, Setting

# An instruction, and the indices of its qubits.
Placed = tuple[CircuitInstruction, tuple[int, ...]]


@dataclass(eq=False)
class CircuitPart:
    """Some of a setting's qubits, with all the instructions and terms that touch them.

    Attributes:
        whole: The setting's circuit.
        steps: The instructions, without barriers and measurements.
        qubits: Those that are measured.
        terms: The places of its terms among the setting's.
        reads: Whether each term reads each of ``qubits``, shape ``(qubits, terms)``.
    """

    whole: QuantumCircuit
    steps: Sequence[Placed]
    qubits: tuple[int, ...]
    terms: Array
    reads: Array

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """This part alone, with its measurements, on qubits that keep their indices."""
        register = ClassicalRegister(len(self.qubits), REGISTER)
        circuit = QuantumCircuit(self.whole.qubits, register)
        for step, _ in self.steps:
            circuit.append(step, copy=False)
        circuit.measure(self.qubits, register)
        return circuit


def parts_of(setting: Setting) -> list[CircuitPart]:
    """Return the parts that hold a term. The list is empty if the circuit must stay whole.

    A term that spans parts joins them, since its sign in a shot depends on the outcomes of both.
    """
    circuit, measured = setting.circuit, np.array(setting.qubits)
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}.__getitem__
    steps: list[Placed] = []
    for step in circuit.data[: -len(measured)]:
        if step.clbits or step.is_control_flow() or not step.qubits:
            return []
        if step.name != "barrier":
            steps.append((step, tuple(map(index, step.qubits))))
    joined = {qubits for _, qubits in steps if len(qubits) > 1}
    joined |= {tuple(measured[term].tolist()) for term in setting.reads.T}
    part_of = _components(circuit.num_qubits, [(at[0], other) for at in joined for other in at])
    inside: dict[int, list[Placed]] = {part_of[qubit]: [] for qubit in setting.qubits}
    if len(inside) == 1 and _is_all_that_acts(steps, part_of, *inside):
        return []
    for placed in steps:
        if (part := part_of[placed[1][0]]) in inside:
            inside[part].append(placed)
    parts, owners = [], np.array(part_of)[measured]
    for part, its_steps in inside.items():
        reads = setting.reads[owners == part]
        qubits, terms = tuple(measured[owners == part].tolist()), np.flatnonzero(reads.any(axis=0))
        parts.append(CircuitPart(circuit, its_steps, qubits, terms, reads[:, terms]))
    return parts


def _components(qubits: int, pairs: Sequence[tuple[int, int]]) -> list[int]:
    """Return a number for each qubit, which is equal for those that these pairs connect."""
    graph = scipy.sparse.csr_matrix(
        (np.ones(len(pairs)), tuple(np.transpose(pairs))), (qubits,) * 2
    )
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1].tolist()


def _is_all_that_acts(steps: Sequence[Placed], part_of: Sequence[int], part: int) -> bool:
    return all(part_of[qubits[0]] == part or step.name == "delay" for step, qubits in steps)
