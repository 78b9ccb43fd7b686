"""Delays of any unit, and stretches, as plain numbers that a device's clock can keep."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Duration
from qiskit.circuit.classical import expr
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError

_NANOSECOND = 1e-9


def has_delay_expressions(circuit: QuantumCircuit) -> bool:
    """Whether the length of some delay is a stretch or another classical expression."""
    delays = circuit.get_instructions("delay") if "delay" in circuit.count_ops() else ()
    return any(step.operation.unit == "expr" for step in delays)


def with_plain_delays(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit with each delay in whole, aligned time steps, if the target has a time step.

    Stretches take up as much idle time as they can without making the circuit longer.
    """
    tick, stretches = target.dt or _NANOSECOND, list(circuit.iter_stretches())
    forms = {
        index: _affine(step.operation.duration, step.operation.unit, stretches, tick)
        for index, step in enumerate(circuit.data)
        if step.name == "delay"
        and not step.is_parameterized()
        and (target.dt or step.operation.unit == "expr")
    }
    values = _stretch_values(circuit, forms, target, tick) if stretches and forms else ()
    grid = math.lcm(target.pulse_alignment, target.acquire_alignment)
    plain = circuit.copy_empty_like(vars_mode="alike" if circuit.num_vars else "drop")
    for index, step in enumerate(circuit.data):
        if (form := forms.get(index)) is not None:
            length = grid * round(max(form @ [1, *values], 0) / grid)
            step = step.replace(operation=Delay(length, "dt" if target.dt else "ns"))
        plain.append(step, copy=False)
    return plain


def _affine(length: Any, unit: str, stretches: Sequence[expr.Stretch], tick: float) -> Array:
    """A length in ticks: its constant part, and then its coefficient of each stretch."""
    basis = np.eye(1 + len(stretches))

    def read(node: Any) -> Array:
        if isinstance(node, expr.Stretch):
            return basis[1 + stretches.index(node)]
        if isinstance(node, expr.Cast):
            return read(node.operand)
        if isinstance(node, expr.Value) and isinstance(node.value, Duration):
            return _affine(node.value.value(), node.value.unit(), stretches, tick)
        if isinstance(node, expr.Value):
            return node.value * basis[0]
        if isinstance(node, expr.Binary):
            left, right = read(node.left), read(node.right)
            match node.op:
                case expr.Binary.Op.ADD:
                    return left + right
                case expr.Binary.Op.SUB:
                    return left - right
                case expr.Binary.Op.MUL if not (left[1:].any() and right[1:].any()):
                    return left * right[0] if left[1:].any() else left[0] * right
                case expr.Binary.Op.DIV if right[0] and not right[1:].any():
                    return left / right[0]
        raise SpectralError(
            "The length of a delay is not a sum of durations and multiples of stretches. Give it "
            "as such a sum, or as a number."
        )

    if unit == "expr":
        return read(length)
    return (length if unit == "dt" else apply_prefix(length, unit) / tick) * basis[0]


def _stretch_values(
    circuit: QuantumCircuit, forms: Mapping[int, Array], target: Target, tick: float
) -> Array:
    """By linear programming: first the shortest circuit, then the longest delays within it.

    The unknowns are the stretches, the start of each instruction, and the end of the circuit.
    """
    count, end = circuit.num_stretches, circuit.num_stretches + len(circuit)
    # Each constraint says that a weighted sum of unknowns is at most its limit.
    weights: list[dict[int, float]] = []
    limits: list[float] = []
    later: dict[int, int] = {}
    for index, step in reversed(list(enumerate(circuit.data))):
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        listed = target[step.name].get(qubits) if step.name in target else None
        fixed, *slopes = forms.get(index, [(getattr(listed, "duration", None) or 0) / tick])
        for follower in {later.get(qubit, end) for qubit in qubits}:
            weights.append({**dict(enumerate(slopes)), count + index: 1, follower: -1})
            limits.append(-fixed)
        if slopes:
            weights.append({which: -slope for which, slope in enumerate(slopes)})
            limits.append(fixed)
        later |= dict.fromkeys(qubits, count + index)
    entries = [(row, *entry) for row, sums in enumerate(weights) for entry in sums.items()]
    rows, columns, numbers = zip(*entries, strict=True)
    matrix = scipy.sparse.csr_array((numbers, (rows, columns)), (len(limits), end + 1))
    shortest = scipy.optimize.linprog(np.eye(1, end + 1, end)[0], matrix, limits)
    if not shortest.success:
        raise SpectralError("No stretches make every delay at least zero long. Check the delays.")
    waiting = np.pad(np.sum(list(forms.values()), axis=0)[1:], (0, len(circuit) + 1))
    bounds = [*[(0, None)] * end, (0, shortest.fun + 1e-6)]
    return scipy.optimize.linprog(-waiting, matrix, limits, bounds=bounds).x[:count]
