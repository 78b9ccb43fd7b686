"""A density matrix in the Pauli basis, for all the rows of a circuit at once.

Aer takes rows one by one, and holds every qubit throughout. Here a qubit joins the state at its
first two-qubit gate, and shrinks to its outcomes after its last.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM

from qiskit_spectral._arrays import Array

# The gates whose transfer matrix is linear in the cosine and sine of their one angle.
ROTATIONS = frozenset({"rx", "ry", "rz", "p", "u1", "rxx", "ryy", "rzz", "rzx", "cp"})
# Numbers held at a time: of states, to stay in the cache, and of the gates' matrices.
_STATE_NUMBERS, _MATRIX_NUMBERS = 1 << 17, 1 << 22

_ZERO = np.array([[[1.0], [0], [0], [1]]])
OUTCOMES = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2
_TRACE = np.array([[1.0, 0, 0, 0]])
_EXCHANGED = np.arange(16).reshape(4, 4).T.ravel()


class Channel(NamedTuple):
    """A transfer matrix on one or two qubits, after the named rotation if it has ``angles``."""

    name: str
    qubits: tuple[int, ...]
    matrix: Array
    angles: Array | None = None

    def matrices(self, rows: slice) -> Array:
        if self.angles is None:
            return self.matrix[None]
        angles = self.angles[rows]
        weights = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        parts = self.matrix @ _rotation(self.name)
        return (weights @ parts.reshape(3, -1)).reshape(-1, *self.matrix.shape)


class _Block(NamedTuple):
    """Fused gates. The matrix has the axes (row, *outputs, *inputs), by qubit."""

    qubits: tuple[int, ...]
    matrix: Array


def largest_state(places: Sequence[tuple[int, ...]], measured: Sequence[int]) -> int:
    """The numbers in one row's state at its widest, for gates on these qubits."""
    last = {q: index for index, qubits in enumerate(places) if len(qubits) == 2 for q in qubits}
    sizes: dict[int, int] = {}
    largest = 2 ** len(measured)
    for index, qubits in enumerate(places):
        if len(qubits) == 2:
            sizes |= {q: 4 if index < last[q] else 1 + (q in measured) for q in qubits}
            largest = max(largest, math.prod(sizes.values()))
    return largest


def chances(channels: Sequence[Channel], confusions: Mapping[int, Array], rows: int) -> Array:
    """Shape ``(rows, outcomes)``. The first of the measured qubits is an outcome's highest bit.

    Args:
        channels: In the order in which they act on the zero state.
        confusions: For each measured qubit, the chance of each reading (row) given each bit.
        rows: The length of every channel's ``angles``.
    """
    places = [channel.qubits for channel in channels]
    order = [*confusions, *sorted({q for own in places for q in own} - confusions.keys())]
    endings = {q: confusions[q] @ OUTCOMES if q in confusions else _TRACE for q in order}
    pairs = sum(len(own) == 2 for own in places)
    many = max(1, _MATRIX_NUMBERS // (256 * (pairs + 1)))
    few = max(1, _STATE_NUMBERS // largest_state(places, list(confusions)))
    table = []
    for start in range(0, rows, many):
        count = min(many, rows - start)
        blocks = _fuse(channels, endings, slice(start, start + count))
        blocks = [_Block(q, np.broadcast_to(m, (count, *m.shape[1:]))) for q, m in blocks]
        table += [_evolve(blocks, order, slice(at, at + few)) for at in range(0, count, few)]
    found = np.vstack(table).clip(0)
    return found / found.sum(axis=1, keepdims=True)


def _fuse(channels: Sequence[Channel], endings: Mapping[int, Array], rows: slice) -> list[_Block]:
    """One block for each run of gates on a pair, with the one-qubit gates around it."""
    waiting = dict.fromkeys(endings, _ZERO)
    blocks: list[_Block] = []
    latest: dict[int, int] = {}
    for channel in channels:
        matrix = channel.matrices(rows)
        if len(channel.qubits) == 1:
            waiting[channel.qubits[0]] = matrix @ waiting[channel.qubits[0]]
            continue
        low, high = sorted(channel.qubits)
        if channel.qubits[0] == high:
            matrix = matrix[:, _EXCHANGED[:, None], _EXCHANGED]
        before = waiting[high][:, :, None, :, None] * waiting[low][:, None, :, None, :]
        inputs = before.shape[3:]
        matrix = matrix @ before.reshape(len(before), 16, -1)
        if latest.get(low, -1) == latest.get(high, -2):
            earlier = blocks[latest[low]].matrix
            matrix, inputs = matrix @ earlier.reshape(len(earlier), 16, -1), earlier.shape[3:]
            blocks[latest[low]] = _Block((high, low), matrix.reshape(-1, 4, 4, *inputs))
        else:
            latest[low] = latest[high] = len(blocks)
            blocks.append(_Block((high, low), matrix.reshape(-1, 4, 4, *inputs)))
        waiting[low] = waiting[high] = np.eye(4)[None]
    for qubit, ending in endings.items():
        ending = ending @ waiting[qubit]
        if qubit not in latest:
            blocks.append(_Block((qubit,), ending))
            continue
        qubits, matrix = blocks[latest[qubit]]
        rule = "...oh,...hlab->...olab" if qubit == qubits[0] else "...ol,...hlab->...hoab"
        blocks[latest[qubit]] = _Block(qubits, np.einsum(rule, ending, matrix))
    return blocks


def _evolve(blocks: Sequence[_Block], order: Sequence[int], rows: slice) -> Array:
    count = len(blocks[0].matrix[rows])
    state, held = np.ones((count, *[1] * len(order))), list(order)
    for qubits, matrix in blocks:
        others = [qubit for qubit in held if qubit not in qubits]
        state = state.transpose(0, *(1 + held.index(qubit) for qubit in (*qubits, *others)))
        outputs, rest = matrix.shape[1 : 1 + len(qubits)], state.shape[1 + len(qubits) :]
        flat = matrix[rows].reshape(count, math.prod(outputs), -1)
        state = (flat @ state.reshape(count, flat.shape[2], -1)).reshape(count, *outputs, *rest)
        held = [*qubits, *others]
    return state.transpose(0, *(1 + held.index(qubit) for qubit in order)).reshape(count, -1)


@cache
def _rotation(name: str) -> Array:
    """The constant part of its transfer matrix, and the factors of the cosine and the sine."""
    gate = get_standard_gate_name_mapping()[name].base_class
    none, quarter, half = (PTM(gate(turns * np.pi / 2)).data.real for turns in range(3))
    constant = (none + half) / 2
    return np.array([constant, none - constant, quarter - constant])
