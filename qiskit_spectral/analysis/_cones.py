"""Which rotations can affect a term, found by commutation alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_spectral.circuits._paulis import Pauli, set_bits
from qiskit_spectral.circuits._template import Template


@dataclass(frozen=True)
class Cone:
    """A term and the rotations that can affect it.

    A *path* follows the term backwards through the rotations. At each one that anticommutes it
    takes the cosine and stays, or takes the sine and is multiplied by the generator. It counts if
    it ends as a string of I and Z.

    Attributes:
        term: The term, pushed to the start of the circuit.
        mask: One bit per rotation, in the order of ``Rotations``.
        last_chances: For each rotation that alone can still cancel some X part, a mask of qubits.
            A path whose X part has odd overlap with it must take the sine there.
        vanishes: No path can count, so the term is zero at all angles.
    """

    term: Pauli
    mask: int
    last_chances: Mapping[int, int]
    vanishes: bool


class Rotations:
    """A template's rotations in an equivalent order, in which dead paths show early.

    Attributes:
        order: The template's index of each rotation.
        generators: Their generators.
        earlier: For each, a mask of the earlier rotations that anticommute with it.
    """

    def __init__(self, template: Template) -> None:
        self.template = template
        self.order = np.array(_late_new_directions(template.generators), dtype=int)
        self.generators = [template.generators[index] for index in self.order]
        self._columns = _PauliColumns()
        self.earlier = [self._columns.append(generator) for generator in self.generators]
        self._cones: dict[str, Cone] = {}
        self._spans: dict[int, tuple[_Span, dict[int, int]]] = {}

    def __len__(self) -> int:
        return len(self.generators)

    def anticommuting(self, pauli: Pauli) -> int:
        """A mask of the rotations that anticommute with ``pauli``."""
        return self._columns.anticommuting(pauli)

    def cone(self, label: str) -> Cone:
        if label not in self._cones:
            term = self.template.tableau.term(label)
            mask = self._reach(term)
            span, last_chances = self._span(mask)
            self._cones[label] = Cone(term, mask, last_chances, bool(span.reduce(term.x)))
        return self._cones[label]

    def _reach(self, term: Pauli) -> int:
        members, pending = [], self.anticommuting(term)
        while pending:
            members.append(index := pending.bit_length() - 1)
            pending = (pending ^ 1 << index) | self.earlier[index]
        mask = 0
        for index in reversed(members):
            # A diagonal rotation that commutes back to the start only gives |0…0⟩ a phase.
            if self.generators[index].x or self.earlier[index] & mask:
                mask |= 1 << index
        return mask

    def _span(self, mask: int) -> tuple[_Span, dict[int, int]]:
        if mask not in self._spans:
            span, seen, last_chances = _Span(), set(), {}
            for index in reversed(list(set_bits(mask))):
                if (x := self.generators[index].x) not in seen:
                    seen.add(x)
                    if test := span.add(x):
                        last_chances[index] = test
                    if len(last_chances) == self.template.num_qubits:
                        break
            self._spans[mask] = span, last_chances
        return self._spans[mask]


class _PauliColumns:
    """Pauli operators stored qubit by qubit, so that one is tested against all at once."""

    def __init__(self) -> None:
        self._x: dict[int, int] = {}
        self._z: dict[int, int] = {}
        self._count = 0

    def anticommuting(self, pauli: Pauli) -> int:
        mask = 0
        for bits, columns in ((pauli.x, self._z), (pauli.z, self._x)):
            for qubit in set_bits(bits):
                mask ^= columns.get(qubit, 0)
        return mask

    def append(self, pauli: Pauli) -> int:
        """Store ``pauli``, and return the mask of earlier operators that anticommute with it."""
        mask = self.anticommuting(pauli)
        for bits, columns in ((pauli.x, self._x), (pauli.z, self._z)):
            for qubit in set_bits(bits):
                columns[qubit] = columns.get(qubit, 0) | 1 << self._count
        self._count += 1
        return mask


class _Span:
    """A subspace of bit strings, in reduced row echelon form."""

    def __init__(self) -> None:
        self._rows: dict[int, int] = {}
        self._pivots = self._ever_set = 0

    def reduce(self, vector: int) -> int:
        for pivot in set_bits(vector & self._pivots):
            vector ^= self._rows[pivot]
        return vector

    def add(self, vector: int) -> int:
        """Return a mask with odd overlap on ``vector`` and even on the old span; 0 if not new."""
        if not (vector := self.reduce(vector)):
            return 0
        pivot = vector.bit_length() - 1
        test = bit = 1 << pivot
        if bit & self._ever_set:
            for other in [other for other, row in self._rows.items() if row & bit]:
                self._rows[other] ^= vector
                test |= 1 << other
        self._rows[pivot] = vector
        self._ever_set |= vector
        self._pivots |= bit
        return test


def _late_new_directions(generators: Sequence[Pauli]) -> list[int]:
    """Swap commuting rotations so that those which widen the span of X parts come late.

    Walking backwards, a path then meets each last chance soon after the choices that decide it.
    """
    columns = _PauliColumns()
    earlier = [columns.append(generator) for generator in generators]
    span, order = _Span(), []
    pending, waiting = list(range(len(generators))), (1 << len(generators)) - 1
    while pending:
        span.add(generators[pending[0]].x)
        blocked = []
        for index in pending:
            if earlier[index] & waiting or span.reduce(generators[index].x):
                blocked.append(index)
            else:
                order.append(index)
                waiting ^= 1 << index
        pending = blocked
    return order
