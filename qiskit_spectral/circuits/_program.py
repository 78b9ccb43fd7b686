"""The circuit that the inner estimator runs: a template with one parameter for every slot."""

import uuid
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import count

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._dialect import Translation
from qiskit_spectral.circuits._gates import ROTATIONS
from qiskit_spectral.circuits._paulis import odd_overlap, symplectic_words
from qiskit_spectral.circuits._steps import Slot, Step
from qiskit_spectral.circuits._template import FREE, QUARTER_TURN, Template, push_cliffords


class Program:
    """A template at one noise scale. Every row runs the same gates, so it sees the same noise.

    A bounded ``rzz`` angle stays in [0, π/2], as IBM's fractional gates need. Half turns go into
    the frame, and a one-qubit gate before each ``rzz`` sets its direction.

    Attributes:
        key: Equal for equal circuits, in every process.
        frame_bits: The length of a frame.
    """

    def __init__(self, template: Template, steps: Sequence[Step], key: str) -> None:
        self._template, self._steps, self.key, self.size = template, steps, key, len(steps)
        self._slots = [slot for step in steps for slot in step.slots]
        turns = np.array([slot.quarter_turns for slot in self._slots], dtype=int)
        gates = [step.gate for step in steps]
        generators, self._tableau = push_cliffords(gates, turns, template.num_qubits)
        self._generators, self._conjugates = symplectic_words(generators, template.num_qubits)
        self._bits = np.array([slot.frame_bit for slot in self._slots], dtype=int)
        used = max(len(template.quarter_turns), self._bits.max(initial=-1) + 1)
        self.frame_bits = used + template.num_qubits
        self._varies = np.array([not _is_constant(slot) for slot in self._slots], dtype=bool)

    @property
    def circuit(self) -> QuantumCircuit:
        return self._translation.circuit

    @cached_property
    def _translation(self) -> Translation:
        circuit = self._template.blank.copy()
        parameters = map(_parameter, count())
        for (operation, qubits), slots in self._steps:
            if slots:
                angles = {
                    index: slot.quarter_turns % 2 * QUARTER_TURN
                    if _is_constant(slot)
                    else next(parameters)
                    for (index, _), slot in zip(ROTATIONS[operation.name], slots, strict=True)
                }
                operation = operation.base_class(
                    *(angles[index] for index in sorted(angles)), label=operation.label
                )
            circuit.append(operation, qubits, copy=False)
        return Translation(circuit, self._template.dialect)

    def flips_term(self, labels: Sequence[str]) -> Array:
        """Whether each bit of a frame flips the sign of each term, shape ``(bits, terms)``."""
        terms = self._terms(labels)
        table = np.zeros((self.frame_bits - self._template.num_qubits, len(labels)), dtype=bool)
        bits = self._bits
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
            frames = np.zeros((len(angles), self.frame_bits), dtype=bool)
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
        return self._translation.values(values[:, self._varies]), np.where(
            odd_overlap(pauli[:, None], self._terms(labels)), -1, 1
        )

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


@cache
def _parameter(index: int) -> Parameter:
    """Shared by all programs: Runtime mistakes two parameters of one name for each other."""
    return Parameter(f"slot{index:07}", uuid=uuid.UUID(int=index))


def _is_constant(slot: Slot) -> bool:
    """A Clifford ``rzz`` that no frame changes stays a number, as Runtime's twirling needs."""
    return slot.bounded and slot.quarter_turns != FREE
