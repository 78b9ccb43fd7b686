"""All the paths of a term at once, as a graph in which paths that meet are merged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._cones import Cone, Rotations
from qiskit_spectral.circuits._paulis import Pauli, set_bits

Value = TypeVar("Value")
_ROUNDING = 1e-12


class TooMuchWork(Exception):
    """The paths are too many to follow."""


@dataclass
class Work:
    """A limit counted in steps, not seconds, so that results do not depend on the machine."""

    remaining: int

    def spend(self, steps: int) -> None:
        self.remaining -= steps
        if self.remaining < 0:
            raise TooMuchWork


class PathGraph:
    """The Pauli strings that a term's paths pass through. Each is one integer, x above z.

    Given ``angles`` of shape ``(N, rotations)``, branches that vanish in every row are skipped,
    which makes near-Clifford rows cheap in any circuit.
    """

    def __init__(
        self, rotations: Rotations, cone: Cone, work: Work, angles: Array | None = None
    ) -> None:
        self._rotations, self._term = rotations, cone.term
        self._width = width = rotations.template.num_qubits
        self._steps: list[tuple[int, Sequence[int]]] = []
        strings = set() if cone.vanishes else {cone.term.x << width | cone.term.z}
        # No string is dropped before the first last chance, so hopeless work shows early.
        growing = (cone.mask >> max(cone.last_chances, default=0)).bit_count() * (angles is None)
        for done, index in enumerate(set_bits(cone.mask)):
            if len(strings) * (growing - done) > work.remaining:
                raise TooMuchWork
            work.spend(len(strings))
            x, z, _ = rotations.generators[index]
            generator, conjugate = x << width | z, z << width | x
            branching = [string for string in strings if (string & conjugate).bit_count() & 1]
            self._steps.append((index, branching))
            angle = None if angles is None else angles[:, rotations.order[index]]
            if angle is not None and np.abs(np.cos(angle)).max(initial=0) < _ROUNDING:
                strings.difference_update(branching)
            if angle is None or np.abs(np.sin(angle)).max(initial=0) >= _ROUNDING:
                strings.update([string ^ generator for string in branching])
            if test := cone.last_chances.get(index, 0) << width:
                strings = {string for string in strings if not (string & test).bit_count() & 1}
        self._ends = strings

    @property
    def is_empty(self) -> bool:
        return not self._ends

    def fold(
        self, one: Value, combine: Callable[[int, Value | None, Value | None, int], Value | None]
    ) -> Value | None:
        """Sum the paths of the unsigned term, from the input state forwards. None means zero.

        ``combine(rotation, stay, turn, sign)`` returns cos φ · stay + sign · sin φ · turn.
        """
        width, low = self._width, (1 << self._width) - 1
        values: dict[int, Value | None] = dict.fromkeys(self._ends, one)
        for index, branching in reversed(self._steps):
            generator = self._rotations.generators[index]
            rotation, bits = int(self._rotations.order[index]), generator.x << width | generator.z
            updated = {}
            for string in branching:
                stay, turn = values.get(string), values.get(string ^ bits)
                if stay is not None or turn is not None:
                    x, z = string >> width, string & low
                    sign = generator.times(Pauli(x, z, (x & z).bit_count()), phase=1).sign
                    updated[string] = combine(rotation, stay, turn, sign)
            values.update(updated)
        return values.get(self._term.x << width | self._term.z)


def ideal_values(rotations: Rotations, label: str, angles: Array, max_work: int) -> Array:
    """The noiseless value of a term in each row. For training rows and diagnostics only.

    Raises:
        TooMuchWork: If a row has too many paths.
    """
    cone = rotations.cone(label)
    try:
        graph = PathGraph(rotations, cone, Work(max_work // (1 + len(angles) // 64)), angles)
    except TooMuchWork:
        if len(angles) == 1:
            raise
        return np.concatenate([ideal_values(rotations, label, r[None], max_work) for r in angles])
    cosines, sines = np.cos(angles.T), np.sin(angles.T)

    def combine(rotation: int, stay: Array | None, turn: Array | None, sign: int) -> Array:
        kept = cosines[rotation] * (0 if stay is None else stay)
        return kept if turn is None else kept + sign * sines[rotation] * turn

    values = graph.fold(np.ones(len(angles)), combine)
    return np.zeros(len(angles)) if values is None else cone.term.sign * values
