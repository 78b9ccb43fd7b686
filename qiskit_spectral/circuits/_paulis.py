"""Pauli operators as integers, and Clifford gates as a table of their images."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford
from qiskit.quantum_info import Pauli as QiskitPauli

from qiskit_spectral._arrays import Array

# An X or a Z: its place among some qubits, and whether it is the Z.
_Factor = tuple[int, int]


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
        # The image of X on qubit q is at 2q, and that of Z at 2q + 1.
        # They are plain tuples, which take a fraction of the time of a Pauli to make.
        self._images = [
            image for q in range(num_qubits) for image in ((1 << q, 0, 0), (0, 1 << q, 0))
        ]

    def image(self, letters: str, qubits: Sequence[int]) -> Pauli:
        return Pauli(*self._product(*_factors(letters), qubits))

    def term(self, label: str) -> Pauli:
        """The image of a Pauli label in Qiskit's order."""
        qubits = [qubit for qubit, letter in enumerate(reversed(label)) if letter != "I"]
        return self.image(label[::-1].replace("I", ""), qubits)

    def apply(self, name: str, qubits: Sequence[int], quarter_turns: int | None = None) -> None:
        """Append a Clifford gate, or a rotation by a multiple of π/2."""
        changes = [
            (2 * qubits[place] + is_z, self._product(factors, phase, qubits))
            for (place, is_z), factors, phase in conjugates(name, quarter_turns)
        ]
        for index, image in changes:
            self._images[index] = image

    def _product(
        self, factors: Sequence[_Factor], phase: int, qubits: Sequence[int]
    ) -> tuple[int, int, int]:
        x = z = 0
        for place, is_z in factors:
            factor_x, factor_z, factor_phase = self._images[2 * qubits[place] + is_z]
            phase += factor_phase + 2 * (z & factor_x).bit_count()
            x, z = x ^ factor_x, z ^ factor_z
        return x, z, phase % 4


@lru_cache(maxsize=256)
def _factors(letters: str) -> tuple[list[_Factor], int]:
    """A string of letters as a product of X and Z, and a power of i."""
    factors = [
        (place, is_z)
        for place, letter in enumerate(letters)
        for is_z, holders in enumerate(("XY", "YZ"))
        if letter in holders
    ]
    return factors, letters.count("Y")


@cache
def conjugates(name: str, quarter_turns: int | None) -> list[tuple[_Factor, list[_Factor], int]]:
    """Each X and Z that a gate G changes, with the factors and the power of i of G†PG."""
    gate = get_standard_gate_name_mapping()[name]
    if quarter_turns is not None:
        gate = gate.base_class(quarter_turns * np.pi / 2)
    clifford, table = Clifford.from_matrix(gate.to_matrix()), []
    for place in range(gate.num_qubits):
        for is_z, letter in enumerate("XZ"):
            label = "I" * (gate.num_qubits - 1 - place) + letter + "I" * place
            if (image := QiskitPauli(label).evolve(clifford, frame="h").to_label()) != label:
                factors, phase = _factors(image.lstrip("-")[::-1])
                table.append(((place, is_z), factors, phase + 2 * image.startswith("-")))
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
