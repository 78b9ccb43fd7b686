"""The circuit that the inner estimator runs: a template with one parameter for every slot."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import RXGate, RZGate, SXGate

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest
from qiskit_spectral.circuits._folding import directions
from qiskit_spectral.circuits._gates import ROTATIONS, Gate
from qiskit_spectral.circuits._paulis import odd_overlap, symplectic_words
from qiskit_spectral.circuits._template import FREE, QUARTER_TURN, Template, push_cliffords


class _Slot(NamedTuple):
    """Where a program's angle comes from, and what a frame may do to it."""

    quarter_turns: int
    rotation: int = -1
    direction: int = 1
    frame_bit: int = -1
    bounded: bool = False
    steers_next: bool = False


class Program:
    """A template at one noise scale. Every row runs the same gates, so it sees the same noise.

    With ``bounded_rzz``, every ``rzz`` angle stays in [0, π/2], as IBM's fractional gates need.
    Half turns go into the frame, and a one-qubit gate before each ``rzz`` sets its direction.
    """

    def __init__(self, template: Template, noise_scale: float = 1, bounded_rzz: bool = False):
        self._template = template
        self._gates: list[Gate] = []
        self._slots: list[_Slot] = []
        for gate, slots in _lay_out(template, noise_scale, bounded_rzz):
            self._gates.append(gate)
            self._slots += slots
        turns = np.array([slot.quarter_turns for slot in self._slots], dtype=int)
        generators, self._tableau = push_cliffords(self._gates, turns, template.num_qubits)
        self._generators, self._conjugates = symplectic_words(generators, template.num_qubits)
        self.key = digest(template.key, float(noise_scale), bounded_rzz)

    @cached_property
    def circuit(self) -> QuantumCircuit:
        circuit = self._template.blank.copy()
        parameters = iter(ParameterVector("slot", len(self._slots)))
        for operation, qubits in self._gates:
            if operation.name in ROTATIONS:
                angles = {index: next(parameters) for index, _ in ROTATIONS[operation.name]}
                operation = operation.base_class(
                    *(angles[index] for index in sorted(angles)), label=operation.label
                )
            circuit.append(operation, qubits, copy=False)
        return circuit

    def flips_term(self, labels: Sequence[str]) -> Array:
        """Whether each bit of a frame flips the sign of each term, shape ``(bits, terms)``."""
        terms = self._terms(labels)
        table = np.zeros((len(self._template.quarter_turns), len(labels)), dtype=bool)
        bits = np.array([slot.frame_bit for slot in self._slots], dtype=int)
        table[bits[bits >= 0]] = odd_overlap(self._generators[bits >= 0, None], terms)
        single_z = self._start(np.eye(self._template.num_qubits, dtype=bool))
        return np.vstack([table, odd_overlap(single_z[:, None], terms)])

    def rows(
        self, angles: Array, frames: Array | None, labels: Sequence[str]
    ) -> tuple[Array, Array]:
        """Parameter values for ``circuit``, and the sign that undoes the frame on each term.

        Args:
            angles: The template's rotations, shape ``(N, rotations)``.
            frames: One frame per row, or None for none.
            labels: The terms that will be measured.
        """
        qubits = self._template.num_qubits
        if frames is None:
            frames = np.zeros((len(angles), len(self._template.quarter_turns) + qubits), dtype=bool)
        pauli = self._start(frames[:, -qubits:])
        values = np.empty((len(angles), len(self._slots)))

        def seen_through_frame(index: int) -> Array:
            slot = self._slots[index]
            if slot.quarter_turns != FREE:
                return np.full(len(angles), slot.quarter_turns * QUARTER_TURN)
            angle = slot.direction * angles[:, slot.rotation]
            return np.where(odd_overlap(pauli, self._conjugates[index]), -angle, angle)

        for index, slot in enumerate(self._slots):
            angle = seen_through_frame(index)
            if slot.bounded:
                half_turns = np.floor(angle / np.pi + 0.25)
                flip = half_turns % 2 == 1
                values[:, index] = np.clip(angle - np.pi * half_turns, 0, QUARTER_TURN)
            else:
                if slot.steers_next:
                    flip = seen_through_frame(index + 1) % np.pi > QUARTER_TURN
                else:
                    flip = frames[:, slot.frame_bit] & (slot.frame_bit >= 0)
                values[:, index] = np.pi - (np.pi - angle - np.pi * flip) % (2 * np.pi)
            pauli[flip] ^= self._generators[index]
        return values, np.where(odd_overlap(pauli[:, None], self._terms(labels)), -1, 1)

    def _terms(self, labels: Sequence[str]) -> Array:
        paulis = [self._tableau.term(label) for label in labels]
        return symplectic_words(paulis, self._template.num_qubits)[1]

    def _start(self, z_bits: Array) -> Array:
        """Strings of Z as rows of (x, z) words."""
        words = np.zeros((len(z_bits), self._generators.shape[1]), dtype="<u8")
        packed = np.packbits(z_bits, axis=1, bitorder="little")
        first = 4 * words.shape[1]
        words.view(np.uint8)[:, first : first + packed.shape[1]] = packed
        return words


def _lay_out(
    template: Template, noise_scale: float, bounded_rzz: bool
) -> Iterator[tuple[Gate, list[_Slot]]]:
    names = {gate.name for gate in template.gates}
    has_rx = "rx" in names or "sx" not in names
    turns = template.quarter_turns.tolist()
    rotation_of = (np.cumsum(template.quarter_turns == FREE) - 1).tolist()
    first = 0
    for gate, runs in zip(template.gates, directions(template.gates, noise_scale), strict=True):
        own = range(first, first + len(ROTATIONS.get(gate.name, ())))
        first = own.stop
        bounded = bounded_rzz and gate.name == "rzz"
        for run, direction in enumerate(runs):
            if bounded and turns[own.start] == FREE:
                yield from _steering(gate.qubits[0], has_rx)
            slots = [
                _Slot(
                    quarter_turns=FREE if turns[slot] == FREE else direction * turns[slot] % 4,
                    rotation=rotation_of[slot],
                    direction=direction,
                    frame_bit=-1 if run or bounded else slot,
                    bounded=bounded,
                )
                for slot in own
            ]
            yield gate, slots


def _steering(qubit: int, has_rx: bool) -> list[tuple[Gate, list[_Slot]]]:
    """An identity, in gates that the device has, that a half turn makes a bit flip."""
    if has_rx:
        return [(Gate(RXGate(0), (qubit,)), [_Slot(0, steers_next=True)])]
    rz, sx = Gate(RZGate(np.pi), (qubit,)), Gate(SXGate(), (qubit,))
    return [(rz, [_Slot(2)]), (sx, []), (rz, [_Slot(2, steers_next=True)]), (sx, [])]
