"""Exact Pauli propagation under Pauli noise, for all the rows of a circuit at once.

The measured terms are followed back through the circuit once. That lists the operators that occur,
and which of them each rotation mixes. A row then costs two products for each entry of that list.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._paulis import Pauli, Tableau, to_words
from qiskit_spectral.circuits._template import FREE
from qiskit_spectral.simulators._unframing import Step, Z, axis, conjugation, mixing

# Together they take under 600 MB on 156 qubits, and are reached within seconds.
MAX_OPERATORS, MAX_ENTRIES = 1_000_000, 10_000_000
# Of operators' values, held at a time. Fewer stay in the cache, and make more calls to NumPy.
_STATE_NUMBERS, _FEWEST_ROWS = 1 << 21, 8
_IDENTITY = np.arange(4, dtype=np.uint8), np.ones(4)


class Mix(NamedTuple):
    """One rotation, with the Clifford gates and noise up to each operator's next one.

    It sets ``value[own]`` to ``kept · cos θ · value[own] + gained · sin θ · value[partners]``.
    """

    rotation: int
    own: Array
    partners: Array
    kept: Array
    gained: Array


class Propagation(NamedTuple):
    """Each operator's value in the zero state, and the mixes that lead from there to the terms."""

    start: Array
    mixes: Sequence[Mix]
    terms: int

    def means(self, angles: Array) -> Iterator[Array]:
        """Runs of rows, shape ``(rows, terms)``, from angles of shape ``(rotations, rows)``."""
        stride = max(_STATE_NUMBERS // len(self.start), _FEWEST_ROWS)
        for first in range(0, angles.shape[1], stride):
            part = angles[:, first : first + stride]
            values = np.repeat(self.start[:, None], part.shape[1], axis=1)
            for rotation, own, partners, kept, gained in self.mixes:
                old, other = values[own], values[partners]
                old *= kept[:, None] * np.cos(part[rotation])
                other *= gained[:, None] * np.sin(part[rotation])
                old += other
                values[own] = old
            yield values[: self.terms].T.copy()


def propagation(steps: Sequence[Step], reads: Array, max_entries: float) -> Propagation | None:
    """Follow terms back to the zero state. None if too many operators occur.

    Args:
        reads: Whether each term has a Z on each qubit, shape ``(qubits, terms)``.
        max_entries: The most that the lengths of all mixes may add up to.
    """
    names = _Names(steps, len(reads))
    operators = _Operators(reads, [names.of_term(np.flatnonzero(term)) for term in reads.T])
    rotation, mixes, entries = len(names.generators), [], 0
    for step in reversed(steps):
        operators.pass_fixed_part(step)
        if step.turns != FREE:
            continue
        rotation -= 1
        mix = operators.pass_rotation(step, rotation, *names.generators[rotation])
        if mix is None or (entries := entries + len(mix.own)) > min(max_entries, MAX_ENTRIES):
            return None
        if len(mix.own):
            mixes.append(mix)
    return Propagation(operators.in_zero_state(), mixes[::-1], reads.shape[1])


class _Names:
    """An integer for each operator, which no Clifford gate changes and which multiplies by XOR.

    Seen from the start of the circuit, an operator has a value in the zero state only if it flips
    no bit. So the rotations before it must be able to undo its flips. Its name holds them in a
    basis of the rotations' own flips, in the low bits, and its Z part in the high bits. A rotation
    that adds a vector to that basis is the last one, going back, that can clear the vector's bit.

    Attributes:
        generators: For each rotation, its generator's name and the bit that it adds, or None.
    """

    def __init__(self, steps: Sequence[Step], qubits: int) -> None:
        self._qubits, self._tableau = qubits, Tableau(qubits)
        # By their highest bit: flips, and the basis vectors that they are the sum of.
        self._reduced: dict[int, tuple[int, int]] = {}
        self.generators: list[tuple[int, int | None]] = []
        for name, places, turns, _ in steps:
            if turns == FREE:
                self._add(self._tableau.image(name[1:].upper(), places))
            elif turns != 0:
                self._tableau.apply(name, places, turns)

    def of_term(self, qubits: Array) -> int | None:
        """None if no rotations can undo its flips, so that its value is zero."""
        term = self._tableau.image("Z" * len(qubits), qubits.tolist())
        left, vectors = self._reduce(term.x)
        return None if left else vectors | term.z << self._qubits

    def _add(self, generator: Pauli) -> None:
        (left, vectors), bit = self._reduce(generator.x), None
        if left:
            bit = len(self._reduced)
            self._reduced[left.bit_length()], vectors = (left, vectors ^ 1 << bit), 1 << bit
        self.generators.append((vectors | generator.z << self._qubits, bit))

    def _reduce(self, flips: int) -> tuple[int, int]:
        vectors = 0
        while known := self._reduced.get(flips.bit_length()):
            flips, vectors = flips ^ known[0], vectors ^ known[1]
        return flips, vectors


class _Operators:
    """Those found so far, at one moment of the circuit. One that is dropped becomes zero times I.

    The terms come first, and then one that is always zero.
    """

    def __init__(self, reads: Array, names: Sequence[int | None]) -> None:
        self._zero, self._count, self._bits = len(names), len(names) + 1, 2 * len(reads)
        alive = np.array([name is not None for name in (*names, None)])
        self._letters = (Z * np.pad(reads, ((0, 0), (0, 1))) * alive).astype(np.uint8)
        self._names = to_words([name or 0 for name in (*names, None)], self._bits).copy()
        # The signs and damping that each has met since the last rotation that mixed it.
        self._factors = alive.astype(float)
        # One-qubit gates that are yet to be applied, fused: new letters and factors, by qubit.
        self._owed: dict[int, tuple[Array, Array]] = {}

    def pass_fixed_part(self, step: Step) -> None:
        """Go back through a step's noise, and through its gate unless that is a free rotation."""
        earlier, signs, _ = conjugation(step.name, 0 if step.turns == FREE else step.turns)
        factors = signs * step.fidelities
        if len(step.qubits) == 1:
            letters, owed = self._owed.get(step.qubits[0], _IDENTITY)
            self._owed[step.qubits[0]] = earlier[letters], owed * factors[letters]
        else:
            self._settle(step.qubits)
            self._apply(step.qubits, earlier, factors)

    def pass_rotation(self, step: Step, rotation: int, name: int, bit: int | None) -> Mix | None:
        """Go back through a free rotation. None if that makes too many operators."""
        self._settle(step.qubits)
        touched, local = self._on(step.qubits)
        signs = mixing(step.name)[local]
        own, local, signs = (each[signs != 0] for each in (touched, local, signs))
        turned, generator = local ^ axis(step.name), to_words([name], self._bits)
        partners = self._partners(own, turned < local, generator)
        lacking = partners == self._zero
        if bit is not None:
            lacking &= self._has(bit)[own]
        if self._count + lacking.sum() > MAX_OPERATORS:
            return None
        partners[lacking] = new = self._copy(own[lacking])
        self._write(step.qubits, new, turned[lacking])
        self._names[new] ^= generator
        kept = self._factors[own]
        self._factors[own] = self._factors[new] = 1
        if bit is not None:
            dropped = np.flatnonzero(self._has(bit))
            self._letters[:, dropped] = self._factors[dropped] = self._names[dropped] = 0
        return Mix(rotation, own.astype(np.int32), partners.astype(np.int32), kept, kept * signs)

    def in_zero_state(self) -> Array:
        """At the start of the circuit, where all that are left are strings of I and Z."""
        self._settle(list(self._owed))
        return self._factors[: self._count].copy()

    def _partners(self, own: Array, is_second: Array, generator: Array) -> Array:
        """For each operator, the one among them that is its product with the generator."""
        firsts = self._names[own] ^ is_second[:, None] * generator
        keys = firsts.view(f"V{8 * firsts.shape[1]}").ravel()
        order = np.argsort(keys, kind="stable")
        pairs = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        left, right, partners = order[pairs], order[pairs + 1], np.full(len(own), self._zero)
        partners[left], partners[right] = own[right], own[left]
        return partners

    def _copy(self, originals: Array) -> Array:
        new = self._count + np.arange(len(originals))
        self._count += len(new)
        if self._count > (room := len(self._factors)):
            more = min(2 * self._count, MAX_OPERATORS) - room
            self._letters = np.pad(self._letters, ((0, 0), (0, more)))
            self._names = np.pad(self._names, ((0, more), (0, 0)))
            self._factors = np.pad(self._factors, (0, more))
        self._letters[:, new], self._names[new] = (
            self._letters[:, originals],
            self._names[originals],
        )
        return new

    def _has(self, bit: int) -> Array:
        return (self._names[: self._count, bit // 64] >> bit % 64 & 1).astype(bool)

    def _settle(self, qubits: Sequence[int]) -> None:
        for qubit in qubits:
            if owed := self._owed.pop(qubit, None):
                self._apply((qubit,), *owed)

    def _apply(self, qubits: tuple[int, ...], earlier: Array, factors: Array) -> None:
        touched, local = self._on(qubits)
        self._factors[touched] *= factors[local]
        self._write(qubits, touched, earlier[local])

    def _on(self, qubits: tuple[int, ...]) -> tuple[Array, Array]:
        """The operators that act on these qubits, and what they are there."""
        local = self._letters[qubits[0], : self._count]
        if len(qubits) == 2:
            local = local + 4 * self._letters[qubits[1], : self._count]
        touched = np.flatnonzero(local != 0)
        return touched, local[touched]

    def _write(self, qubits: tuple[int, ...], which: Array, local: Array) -> None:
        for place, qubit in enumerate(qubits):
            self._letters[qubit, which] = local >> 2 * place & 3
