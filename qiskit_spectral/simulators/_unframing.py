"""Many rows of a circuit as one list of steps, by moving each row's Pauli operators to the end.

A rotation by θ is one by θ − kπ, times a Pauli operator if k is odd. What is left of a twirling
gate is then the same Clifford in every row, and rows that differ only in their frames are equal.

A Pauli operator on a gate's qubits is written as its index in a transfer matrix: I, X, Y and Z are
0 to 3, and the second qubit counts fourfold. The product of two operators is then their XOR.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._template import FREE, QUARTER_TURN

Z = 3
_TOLERANCE = 1e-9


class Step(NamedTuple):
    """A Clifford gate or a Pauli rotation, and the noise after it.

    Attributes:
        turns: Of a rotation: its quarter turns, 0 or 1, or ``FREE``. None for any other gate.
        fidelities: What the noise multiplies each Pauli operator on ``qubits`` by.
    """

    name: str
    qubits: tuple[int, ...]
    turns: int | None
    fidelities: Array


class Conjugation(NamedTuple):
    """A Clifford gate G turns operator i into G† P_i G = ``signs[i]`` · P_``earlier[i]``."""

    earlier: Array
    signs: Array
    later: Array


class Unframed(NamedTuple):
    """Rows of a circuit.

    Attributes:
        angles: Of the ``FREE`` steps, shape ``(rotations, rows)``.
        flips: Whether a row's Pauli operator flips each qubit's bit, shape ``(qubits, rows)``.
    """

    steps: Sequence[Step]
    angles: Array
    flips: Array


def unframed(steps: Iterable[tuple[Step, Array | None]], qubits: int, rows: int) -> Unframed:
    """Takes each step with its angle in every row, if it is a rotation, and sets its ``turns``."""
    frame, kept, free = np.zeros((qubits, rows), np.uint8), [], []
    for step, angles in steps:
        local = frame[step.qubits[0]]
        if len(step.qubits) == 2:
            local = local + 4 * frame[step.qubits[1]]
        if angles is not None:
            halves = np.ceil(angles / np.pi - (0.5 + _TOLERANCE))
            rest = angles - np.pi * halves
            local = local ^ (halves.astype(np.int64).astype(np.uint8) & 1) * axis(step.name)
            step = step._replace(turns=_quarter_turns(rest))
            if step.turns == FREE:
                free.append(np.where(mixing(step.name)[local], -rest, rest))
        if step.turns in (None, 1):
            local = conjugation(step.name, step.turns).later[local]
        for place, qubit in enumerate(step.qubits):
            frame[qubit] = local >> 2 * place & 3
        kept.append(step)
    return Unframed(kept, np.reshape(free, (len(free), rows)), (frame != 0) & (frame != Z))


def _quarter_turns(angles: Array) -> int:
    low, high = angles.min(), angles.max()
    turns = round(low / QUARTER_TURN)
    reach = max(abs(low - turns * QUARTER_TURN), abs(high - turns * QUARTER_TURN))
    return turns if reach < _TOLERANCE else FREE


@cache
def ideal_matrix(name: str, turns: int | None = None) -> Array:
    """The transfer matrix of a gate without angles, or of a rotation by so many quarter turns."""
    gate = get_standard_gate_name_mapping()[name]
    return PTM(gate if turns is None else gate.base_class(turns * QUARTER_TURN)).data.real


@cache
def conjugation(name: str, turns: int | None) -> Conjugation:
    matrix = ideal_matrix(name, turns).round()
    earlier, later = (np.abs(matrix).argmax(axis=way).astype(np.uint8) for way in (1, 0))
    return Conjugation(earlier, matrix.sum(axis=1), later)


@cache
def axis(rotation: str) -> int:
    """The operator that a rotation such as ``rzx`` turns about."""
    return sum("ixyz".index(letter) << 2 * place for place, letter in enumerate(rotation[1:]))


@cache
def mixing(rotation: str) -> Array:
    """For each operator P, the s in R† P R = cos θ · P + s sin θ · (P XOR axis); 0 if P stays."""
    earlier, signs, _ = conjugation(rotation, 1)
    return np.where(earlier == np.arange(len(earlier)), 0, signs)
