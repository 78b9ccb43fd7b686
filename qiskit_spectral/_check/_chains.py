"""Finding a line of good qubits on a chip."""

import heapq
from collections import defaultdict

from qiskit.transpiler import Target

# A qubit or a coupler with a larger listed error is left out. Lower limits cut old chips into
# short pieces, and higher ones let a single qubit decide the result.
_WORST_READOUT_ERROR, _WORST_GATE_ERROR = 0.3, 0.1
# How many lines are grown at a time. Fewer run into dead ends sooner, and more take longer.
_LINES_KEPT = 500


def best_chain(target: Target, length: int) -> list[int]:
    """Return coupled qubits in a line, chosen for a low sum of listed errors.

    The line is shorter than ``length`` if the search finds no way to extend it.
    """
    qubit_errors, coupler_errors = _usable_errors(target)
    lines: list[tuple[float, tuple[int, ...]]] = [
        (error, (qubit,)) for qubit, error in qubit_errors.items()
    ]
    for _ in range(length - 1):
        longer = [
            (error + coupler_error + qubit_errors[neighbour], (*line, neighbour))
            for error, line in lines
            for neighbour, coupler_error in coupler_errors[line[-1]].items()
            if neighbour not in line
        ]
        if not longer:
            break
        lines = heapq.nsmallest(_LINES_KEPT, longer)
    return list(min(lines)[1]) if lines else []


def with_one_entangler(target: Target) -> Target:
    """Return the target with only the two-qubit gate that most couplers have.

    On a chip that mixes ``cx`` and ``ecr``, the transpiler fails to turn some gates round.
    """
    entanglers = [name for name in ("cz", "ecr", "cx") if name in target]
    if len(entanglers) < 2:
        return target
    entanglers.remove(max(entanglers, key=lambda name: len(target[name])))
    reduced = Target(num_qubits=target.num_qubits, dt=target.dt)
    for name in sorted(set(target.operation_names) - set(entanglers)):
        if None not in target[name]:
            reduced.add_instruction(target.operation_from_name(name), dict(target[name]), name)
    return reduced


def _usable_errors(target: Target) -> tuple[dict[int, float], dict[int, dict[int, float]]]:
    """Return the readout error of each usable qubit, and the gate error to each neighbour."""
    errors = {
        (name, qubits): getattr(properties, "error", None) or 0.0
        for name in target.operation_names
        for qubits, properties in target[name].items()
        if qubits is not None
    }
    qubit_errors = {
        qubits[0]: error
        for (name, qubits), error in errors.items()
        if name == "measure"
        and error <= _WORST_READOUT_ERROR
        and errors.get(("sx", qubits), 0.0) <= _WORST_GATE_ERROR
    }
    coupler_errors: dict[int, dict[int, float]] = defaultdict(dict)
    # The best gate on a coupler comes last, and is the one that stays.
    for (_, qubits), error in sorted(errors.items(), key=lambda entry: -entry[1]):
        if len(qubits) == 2 and error <= _WORST_GATE_ERROR and qubit_errors.keys() >= set(qubits):
            first, second = qubits
            coupler_errors[first][second] = coupler_errors[second][first] = error
    return qubit_errors, coupler_errors
