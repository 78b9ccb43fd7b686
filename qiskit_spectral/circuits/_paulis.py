"""Pauli operators as integers, and Clifford gates as a table of their images."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Pauli as QiskitPauli

from qiskit_spectral._arrays import Array


class Pauli(NamedTuple):
    """The operator i^phase X^x Z^z, where bit q of ``x`` and ``z`` belongs to qubit q."""

    x: int = 0
    z: int = 0
    phase: int = 0

    def times(self, other: Pauli, phase: int = 0) -> Pauli:
        """The product i^phase · self · other."""
        phase += self.phase + other.phase + 2 * (self.z & other.x).bit_count()
        return Pauli(self.x ^ other.x, self.z ^ other.z, phase % 4)

    def anticommutes(self, other: Pauli) -> bool:
        return bool(((self.x & other.z) ^ (self.z & other.x)).bit_count() & 1)

    @property
    def sign(self) -> int:
        """±1: a Hermitian operator relative to its string of I, X, Y and Z."""
        return 1 - (self.phase - (self.x & self.z).bit_count()) % 4


class Tableau:
    """Maps a Pauli operator P to C†PC, where C is the Clifford circuit applied so far."""

    def __init__(self, num_qubits: int) -> None:
        self._x = [Pauli(x=1 << qubit) for qubit in range(num_qubits)]
        self._z = [Pauli(z=1 << qubit) for qubit in range(num_qubits)]

    def image(self, letters: str, qubits: Sequence[int], phase: int = 0) -> Pauli:
        product = Pauli(phase=phase)
        for letter, qubit in zip(letters, qubits, strict=True):
            if letter in "XY":
                product = product.times(self._x[qubit], phase=letter == "Y")
            if letter in "YZ":
                product = product.times(self._z[qubit])
        return product

    def term(self, label: str) -> Pauli:
        """The image of a Pauli label in Qiskit's order."""
        return self.image(label, range(len(label) - 1, -1, -1))

    def apply(self, name: str, qubits: Sequence[int], quarter_turns: int | None = None) -> None:
        """Append a Clifford gate, or a rotation by a multiple of π/2."""
        images = [self.image(p, qubits, phase) for p, phase in _conjugates(name, quarter_turns)]
        for index, qubit in enumerate(qubits):
            self._x[qubit], self._z[qubit] = images[2 * index : 2 * index + 2]


@cache
def _conjugates(name: str, quarter_turns: int | None) -> list[tuple[str, int]]:
    """G†PG for X and Z on each qubit of a gate, as letters and a power of i."""
    gate = get_standard_gate_name_mapping()[name]
    if quarter_turns is not None:
        gate = gate.base_class(quarter_turns * np.pi / 2)
    table = []
    for qubit in range(gate.num_qubits):
        for letter in "XZ":
            label = "I" * (gate.num_qubits - 1 - qubit) + letter + "I" * qubit
            image = QiskitPauli(label).evolve(gate, frame="h").to_label()
            table.append((image.lstrip("-")[::-1], 2 * image.startswith("-")))
    return table


def set_bits(mask: int) -> Iterator[int]:
    """The positions of the ones in ``mask``, highest first."""
    while mask:
        position = mask.bit_length() - 1
        yield position
        mask ^= 1 << position


def to_words(masks: Sequence[int], bits: int) -> Array:
    """Integers as rows of 64-bit words, for arithmetic on many at once."""
    words = max(1, -(-bits // 64))
    packed = b"".join(mask.to_bytes(8 * words, "little") for mask in masks)
    return np.frombuffer(packed, dtype="<u8").reshape(len(masks), words)


def to_flags(masks: Sequence[int], bits: int) -> Array:
    """Integers as rows of booleans."""
    unpacked = np.unpackbits(to_words(masks, bits).view(np.uint8), axis=1, bitorder="little")
    return unpacked[:, :bits].astype(bool)


def symplectic_words(paulis: Sequence[Pauli], num_qubits: int) -> tuple[Array, Array]:
    """Rows (x, z) and rows (z, x): two Paulis anticommute if one of each has odd overlap."""
    x = to_words([pauli.x for pauli in paulis], num_qubits)
    z = to_words([pauli.z for pauli in paulis], num_qubits)
    return np.hstack([x, z]), np.hstack([z, x])


def odd_overlap(left: Array, right: Array) -> Array:
    """Whether rows of words share an odd number of ones."""
    shared = left[..., 0] & right[..., 0]
    for word in range(1, right.shape[-1]):
        shared ^= left[..., word] & right[..., word]
    return (np.bitwise_count(shared) & 1).astype(bool)
