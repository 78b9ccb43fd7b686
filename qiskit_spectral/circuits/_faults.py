"""The qubits and couplers that a device lists as out of order, and the device without them."""

from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.transpiler import Target

# A reading that is wrong half the time tells nothing.
_USELESS_READOUT = 0.5


def dead_qubits(target: Target) -> set[int]:
    """Those on which ``measure``, or a one-qubit gate that most qubits have, does not work."""
    dead: set[int] = set()
    everyone = set(range(target.num_qubits or 0))
    for name in target.operation_names:
        operation, places = target.operation_from_name(name), target[name]
        if None in places or not (name == "measure" or _is_one_qubit_gate(operation)):
            continue
        if name == "measure" or 2 * len(places) > len(everyone):
            dead |= everyone - {at[0] for at, listed in places.items() if _works(name, listed)}
    return dead


def lies_on_dead_qubits(circuit: QuantumCircuit, target: Target) -> bool:
    """Whether a logical circuit, run as it is, would hold a dead qubit that it could do without.

    An idle qubit counts, since an observable may read it.
    """
    if circuit.layout is not None or not (dead := dead_qubits(target)):
        return False
    return bool(min(dead) < circuit.num_qubits <= target.num_qubits - len(dead))


def meets_faults(circuit: QuantumCircuit, target: Target) -> bool:
    """Whether a transpiled circuit uses a dead qubit, or a gate whose listed error is 1."""
    dead = dead_qubits(target)
    if circuit.layout is not None and not dead.isdisjoint(circuit.layout.final_index_layout()):
        return True
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}.__getitem__
    used = {(step.name, tuple(map(index, step.qubits))) for step in circuit.data}
    return any(
        not (dead.isdisjoint(qubits) and _works(name, target[name].get(qubits)))
        for name, qubits in used
        if name in target and name not in ("barrier", "delay")
    )


def working_part(target: Target, qubits: Sequence[int], renumbered: bool) -> Target:
    """The instructions that work on these qubits, which are ``renumbered`` from zero or not."""
    number = {qubit: place if renumbered else qubit for place, qubit in enumerate(qubits)}
    listed, kept = target.qubit_properties, qubits if renumbered else range(target.num_qubits)
    part = Target(
        num_qubits=len(kept), dt=target.dt, qubit_properties=listed and [listed[q] for q in kept]
    )
    for name in target.operation_names:
        operation, places = target.operation_from_name(name), target[name]
        working = {
            at and tuple(map(number.get, at)): properties
            for at, properties in places.items()
            if at is None or (number.keys() >= set(at) and _works(name, properties))
        }
        if isinstance(operation, type):
            part.add_instruction(operation, name=name)
        elif working:
            part.add_instruction(operation, working, name)
    return part


def _is_one_qubit_gate(operation: Any) -> bool:
    return isinstance(operation, Gate) and operation.num_qubits == 1


def _works(name: str, properties: Any) -> bool:
    return (getattr(properties, "error", None) or 0) < (
        _USELESS_READOUT if name == "measure" else 1
    )
