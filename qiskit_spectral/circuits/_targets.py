"""Whether a device can run a circuit as it is, and with any angles."""

from collections.abc import Container, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target


def fits(circuit: QuantumCircuit, target: Target) -> bool:
    too_wide = bool(target.num_qubits) and circuit.num_qubits > target.num_qubits
    return not too_wide and misfit(circuit, target) is None


def misfit(
    circuit: QuantumCircuit,
    target: Target,
    wires: Sequence[int] | None = None,
    also: Container[str] = (),
) -> str | None:
    """The first instruction that the target lacks, as ``'cx' on qubits (0, 2)``, or None.

    The instructions that ``also`` names count as the target's, on any qubits.
    """
    wire_of = dict(zip(circuit.qubits, wires or range(circuit.num_qubits), strict=True))
    any_angle: dict[tuple[str, tuple[int, ...]], bool] = {}
    for step in circuit.data:
        name, qubits = place = step.name, tuple(wire_of[qubit] for qubit in step.qubits)
        if any_angle.get(place) or name in ("barrier", "store"):
            continue
        found = name in also or target.instruction_supported(name, qubits)
        if found and step.is_control_flow():
            for block in step.operation.blocks:
                if inside := misfit(block, target, qubits, also):
                    return inside
        elif found:
            fixed = _fixed_angles(target, name)
            any_angle[place] = not fixed
            found = all(_same(step.params[index], angle) for index, angle in fixed.items())
        if not found:
            return f"'{name}' on qubits {qubits}"
    return None


def takes_any_angles(target: Target | None, name: str) -> bool:
    """Whether a gate of the target runs at all the angles that frames and training rows give it."""
    if target is None or name not in target:
        return True
    if has_angle_bounds(target, name):
        count = len(target.operation_from_name(name).params)
        return all(target.supported_angle_bound(name, [end] * count) for end in (-np.pi, np.pi))
    return not _fixed_angles(target, name)


def has_angle_bounds(target: Target, name: str) -> bool:
    """Whether the target limits this gate's angles, which none can before Qiskit 2.2."""
    return name in target and getattr(target, "gate_has_angle_bounds", lambda _: False)(name)


def _fixed_angles(target: Target, name: str) -> dict[int, float]:
    """The angles that a device does not let a circuit choose, as in ``rx(π/2)``."""
    operation = target.operation_from_name(name)
    if isinstance(operation, type) or name == "delay":
        return {}
    return {i: angle for i, angle in enumerate(operation.params) if isinstance(angle, float)}


def _same(given: object, angle: float) -> bool:
    return isinstance(given, float) and abs(given - angle) < 1e-9
