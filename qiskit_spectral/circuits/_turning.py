"""Running a two-qubit gate on a coupler that offers it only in the other direction."""

import numpy as np
from qiskit.circuit.library import RZGate, SXGate
from qiskit.transpiler import Target

from qiskit_spectral.circuits._gates import Gate

_SYMMETRIC = frozenset({"cz", "iswap", "rxx", "ryy", "rzz", "swap"})
# Each pair (a, b) is rz(aπ/2), sx, rz(bπ/2). They stand before the gate on its first and on its
# second qubit, and then after it on both.
_HADAMARD = (1, 1)
_WRAPPED = {
    "cx": (_HADAMARD, _HADAMARD, _HADAMARD),
    "rzx": (_HADAMARD, _HADAMARD, _HADAMARD),
    "ecr": ((1, -1), (-1, 1), _HADAMARD),
}


def pulses_to_turn(name: str, target: Target) -> int | None:
    """Return how many ``sx`` pulses it costs each qubit to turn a gate, or None if none do it."""
    if name in _SYMMETRIC:
        return 0
    return 2 if name in _WRAPPED and "sx" in target and "rz" in target else None


def turned(gate: Gate) -> list[Gate]:
    """Return gates with the same unitary, up to a phase, in which the two qubits change roles."""
    first, second = gate.qubits
    reverse = Gate(gate.operation, (second, first))
    if gate.name in _SYMMETRIC:
        return [reverse]
    before_first, before_second, after = _WRAPPED[gate.name]
    return [
        *_pulse(before_first, first),
        *_pulse(before_second, second),
        reverse,
        *_pulse(after, first),
        *_pulse(after, second),
    ]


def _pulse(quarter_turns: tuple[int, int], qubit: int) -> list[Gate]:
    before, after = (RZGate(turns * np.pi / 2) for turns in quarter_turns)
    return [Gate(operation, (qubit,)) for operation in (before, SXGate(), after)]
