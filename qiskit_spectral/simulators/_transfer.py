"""A density matrix in the Pauli basis, for all the rows of a circuit at once.

Aer takes rows one by one, and holds every qubit throughout. Here a qubit joins the state at its
first two-qubit gate, and shrinks to its outcomes after its last. Copies of a circuit that differ
only in their matrices, as tiles do in their noise, are taken together too.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM

from qiskit_spectral._arrays import Array

# The gates whose transfer matrix is linear in the cosine and sine of their one angle.
ROTATIONS = frozenset({"rx", "ry", "rz", "p", "u1", "rxx", "ryy", "rzz", "rzx", "cp"})
# Numbers held at a time: of states, to stay in the cache, and of the gates' matrices.
_STATE_NUMBERS, _MATRIX_NUMBERS = 1 << 17, 1 << 22

_ZERO = np.array([[[[1.0], [0], [0], [1]]]])
OUTCOMES = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2
_TRACE = np.array([[[1.0, 0, 0, 0]]])
_EXCHANGED = np.arange(16).reshape(4, 4).T.ravel()


class Channel(NamedTuple):
    """A transfer matrix on one or two qubits, which is linear in each angle's cosine and sine.

    Attributes:
        parts: What multiplies each product of one of (1, cos, sin) from every angle, with the last
            angle's varying slowest. The shape is ``(copies, 3 ** len(angles), size, size)``.
        angles: Their places in the table of angles.
    """

    qubits: tuple[int, ...]
    parts: Array
    angles: tuple[int, ...] = ()

    @classmethod
    def fixed(cls, qubits: tuple[int, ...], matrices: Array) -> Self:
        """Return the channel with these matrices, one for each copy."""
        return cls(qubits, matrices[:, None])

    @classmethod
    def rotation(cls, name: str, qubits: tuple[int, ...], noise: Array, angle: int) -> Self:
        """Return one of ``ROTATIONS``, followed by each copy's matrix of ``noise``."""
        return cls(qubits, noise[:, None] @ rotation_parts(name), (angle,))

    def then(self, later: Self) -> Self:
        """Return this channel followed by another on the same qubits."""
        parts = later.parts[:, :, None] @ self.parts[:, None]
        parts = parts.reshape(len(parts), -1, *parts.shape[-2:])
        return self._replace(parts=parts, angles=self.angles + later.angles)

    def matrices(self, harmonics: Array) -> Array:
        """Return the matrices, shape ``(copies, rows or 1, size, size)``.

        Args:
            harmonics: The (1, cos, sin) of the table of angles, shape ``(angles, rows, 3)``.
        """
        parts = self.parts.astype(harmonics.dtype, copy=False)
        if not self.angles:
            return parts
        weights, (copies, count, size, _) = harmonics[self.angles[0]], parts.shape
        for angle in self.angles[1:]:
            weights = (harmonics[angle][:, :, None] * weights[:, None]).reshape(len(weights), -1)
        return (weights @ parts.reshape(copies, count, -1)).reshape(copies, -1, size, size)


class _Block(NamedTuple):
    """Fused gates. The matrix has the axes (copy, row, *outputs, *inputs), by qubit."""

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


def chances(channels: Sequence[Channel], angles: Array, confusions: Mapping[int, Array]) -> Array:
    """Return the chance of each outcome, shape ``(copies, rows, outcomes)``.

    The first of the measured qubits is an outcome's highest bit.

    Args:
        channels: In the order in which they act on the zero state.
        angles: The table of angles, shape ``(angles, rows)``. Its type sets the precision.
        confusions: For each measured qubit, the chance of each reading given each bit, shape
            ``(copies, readings, bits)``.
    """
    places, rows = [channel.qubits for channel in channels], angles.shape[1]
    copies = len(next(iter(confusions.values())))
    order = [*confusions, *sorted({q for qubits in places for q in qubits} - confusions.keys())]
    endings = {q: confusions[q] @ OUTCOMES if q in confusions else _TRACE for q in order}
    pairs = sum(len(qubits) == 2 for qubits in places)
    many = max(1, _MATRIX_NUMBERS // (256 * (pairs + 1) * copies))
    few = max(1, _STATE_NUMBERS // largest_state(places, list(confusions)))
    table = []
    for start in range(0, rows, many):
        some = angles[:, start : start + many]
        harmonics = np.stack([np.ones_like(some), np.cos(some), np.sin(some)], axis=-1)
        blocks = [
            _in_line(block, copies, some.shape[1]) for block in _fuse(channels, endings, harmonics)
        ]
        starts = range(0, copies * some.shape[1], few)
        states = np.vstack([_evolve(blocks, order, slice(at, at + few)) for at in starts])
        table.append(states.reshape(copies, some.shape[1], -1))
    found = np.concatenate(table, axis=1, dtype=float).clip(0)
    return found / found.sum(axis=2, keepdims=True)


def exchanged(matrices: Array) -> Array:
    """Return two-qubit transfer matrices with the order of their qubits reversed."""
    return matrices[..., _EXCHANGED[:, None], _EXCHANGED]


def _fuse(
    channels: Sequence[Channel], endings: Mapping[int, Array], harmonics: Array
) -> list[_Block]:
    """One block for each run of gates on a pair, with the one-qubit gates around it."""
    nothing = np.eye(4, dtype=harmonics.dtype)[None, None]
    waiting = dict.fromkeys(endings, _ZERO.astype(harmonics.dtype))
    blocks: list[_Block] = []
    latest: dict[int, int] = {}
    for channel in channels:
        matrix = channel.matrices(harmonics)
        if len(channel.qubits) == 1:
            earlier = waiting[channel.qubits[0]]
            waiting[channel.qubits[0]] = matrix if earlier is nothing else matrix @ earlier
            continue
        low, high = sorted(channel.qubits)
        if channel.qubits[0] == high:
            matrix = exchanged(matrix)
        inputs = waiting[high].shape[3], waiting[low].shape[3]
        if not (waiting[high] is waiting[low] is nothing):
            matrix = matrix @ _kron(waiting[high], waiting[low])
        if latest.get(low, -1) == latest.get(high, -2):
            earlier = blocks[latest[low]].matrix
            matrix, inputs = matrix @ earlier.reshape(*earlier.shape[:2], 16, -1), earlier.shape[4:]
        else:
            latest[low] = latest[high] = len(blocks)
            blocks.append(_Block((), matrix))
        blocks[latest[low]] = _Block((high, low), matrix.reshape(*matrix.shape[:2], 4, 4, *inputs))
        waiting[low] = waiting[high] = nothing
    for qubit, ending in endings.items():
        ending = ending.astype(harmonics.dtype)[:, None] @ waiting[qubit]
        if qubit not in latest:
            blocks.append(_Block((qubit,), ending))
            continue
        qubits, matrix = blocks[latest[qubit]]
        rule = "...oh,...hlab->...olab" if qubit == qubits[0] else "...ol,...hlab->...hoab"
        blocks[latest[qubit]] = _Block(qubits, np.einsum(rule, ending, matrix))
    return blocks


def _kron(high: Array, low: Array) -> Array:
    """Return the Kronecker product of each pair of matrices.

    Broadcasting would loop over four numbers at a time. Spreading each factor over the result by a
    matrix product first is several times quicker.
    """
    spreaders = _spreaders(high.shape[3], low.shape[3], high.dtype)
    first, second = (
        (factor.reshape(-1, len(spreader)) @ spreader).reshape(*factor.shape[:2], 16, -1)
        for factor, spreader in zip((high, low), spreaders, strict=True)
    )
    return first * second


@cache
def _spreaders(high_inputs: int, low_inputs: int, kind: np.dtype) -> tuple[Array, Array]:
    """Return the linear maps from A to A ⊗ ones, and from B to ones ⊗ B, on flattened matrices."""
    high, low = (np.eye(4 * n, dtype=kind).reshape(-1, 4, n) for n in (high_inputs, low_inputs))
    return (
        np.kron(high, low.sum(axis=0)).reshape(len(high), -1),
        np.kron(high.sum(axis=0), low).reshape(len(low), -1),
    )


def _in_line(block: _Block, copies: int, rows: int) -> _Block:
    """Return the block with a matrix for every row of every copy, along one axis."""
    shape = block.matrix.shape[2:]
    matrices = np.broadcast_to(block.matrix, (copies, rows, *shape))
    return _Block(block.qubits, matrices.reshape(-1, *shape))


def _evolve(blocks: Sequence[_Block], order: Sequence[int], rows: slice) -> Array:
    count = len(blocks[0].matrix[rows])
    state, held = np.ones((count, *[1] * len(order)), blocks[0].matrix.dtype), list(order)
    for qubits, matrix in blocks:
        others = [qubit for qubit in held if qubit not in qubits]
        state = state.transpose(0, *(1 + held.index(qubit) for qubit in (*qubits, *others)))
        outputs, rest = matrix.shape[1 : 1 + len(qubits)], state.shape[1 + len(qubits) :]
        flat = matrix[rows].reshape(count, math.prod(outputs), -1)
        state = (flat @ state.reshape(count, flat.shape[2], -1)).reshape(count, *outputs, *rest)
        held = [*qubits, *others]
    return state.transpose(0, *(1 + held.index(qubit) for qubit in order)).reshape(count, -1)


@cache
def rotation_parts(name: str) -> Array:
    """The constant part of its transfer matrix, and the factors of the cosine and the sine."""
    gate = get_standard_gate_name_mapping()[name].base_class
    none, quarter, half = (PTM(gate(turns * np.pi / 2)).data.real for turns in range(3))
    constant = (none + half) / 2
    return np.array([constant, none - constant, quarter - constant])
