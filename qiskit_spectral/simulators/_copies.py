"""Small parts of a circuit that are copies of each other, simulated as one batch.

Copies have the same two-qubit gates and the same parameterised rotations, in the same order. Their
noise may differ, and so may their fixed one-qubit gates and delays, and the direction of a
two-qubit gate. Tiles on an ``ecr`` chip differ in all of these.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._gates import Gate
from qiskit_spectral.simulators._noise import Noise, has_matrix
from qiskit_spectral.simulators._parts import CircuitPart, Placed
from qiskit_spectral.simulators._rows import Columns, sampled_means
from qiskit_spectral.simulators._transfer import ROTATIONS, Channel, exchanged, largest_state

# The rotations of one qubit that are multiplied out in advance. Each triples the matrices held, and
# saves a product in every row. Three make any one-qubit gate.
_ANGLES_A_CHANNEL = 3
# Single precision halves the time. It errs by about 1e-6, far below the noise of so many shots.
_MAX_SINGLE_PRECISION_SHOTS = 1e8

# The name, label, angles and qubits of an instruction: all that its matrix depends on.
_GateKey = tuple[Hashable, ...]
# Fixed gates that follow each other on the same qubits.
_Run = tuple[_GateKey, ...]
# A place where copies have a matrix: its qubits, and its rotation's name and angle if it has one.
_Link = tuple[tuple[int, ...], str | None, Any]


class Outline(NamedTuple):
    """A part as ``links``, which its copies share, and the gates that it has at each of them.

    Attributes:
        links: On qubits that are numbered by their first appearance.
        measured: The measured qubits in that numbering, in the order of ``part.qubits``.
        runs: For each link, the gates before it on each of its qubits, and then those at the link
            itself. A rotation there stands for its noise alone.
        reversed_links: The links whose two-qubit gate has its qubits in descending order.
        gates: An instruction for each key in ``runs``.
    """

    part: CircuitPart
    links: tuple[_Link, ...]
    measured: tuple[int, ...]
    runs: Sequence[tuple[_Run, ...]]
    reversed_links: frozenset[int]
    gates: dict[_GateKey, Placed]

    @property
    def pattern(self) -> Hashable:
        """Equal for copies."""
        return self.links, frozenset(self.measured)

    @property
    def state_size(self) -> int:
        return largest_state([qubits for qubits, _, _ in self.links], self.measured)


def outline_of(part: CircuitPart) -> Outline | None:
    """Return the part's outline, or None if one of its gates has no transfer matrix here."""
    numbers: dict[int, int] = {}
    waiting: dict[int, list[_GateKey]] = defaultdict(list)
    links: list[_Link] = []
    runs: list[tuple[_Run, ...]] = []
    before: tuple[_Run, ...]
    reversed_links, gates = set(), {}
    for placed in _light_cone(part):
        step, qubits = placed
        name, turns = step.name, step.is_parameterized()
        key: _GateKey = (name, step.label, qubits)
        if not turns:
            if not has_matrix(step):
                return None
            key = (*key, *step.params, step.operation.unit if name == "delay" else None)
        elif name not in ROTATIONS:
            return None
        gates[key] = placed
        if len(qubits) == 2:
            local = tuple([numbers.setdefault(qubit, len(numbers)) for qubit in qubits])
            if not turns and local[0] > local[1]:
                local, qubits = local[::-1], qubits[::-1]
                reversed_links.add(len(links))
            before = tuple(waiting.pop(qubits[0], ())), tuple(waiting.pop(qubits[1], ()))
        elif turns:
            local = (numbers.setdefault(qubits[0], len(numbers)),)
            before = (tuple(waiting.pop(qubits[0], ())),)
        else:
            waiting[qubits[0]].append(key)
            continue
        links.append((local, name, step.params[0]) if turns else (local, None, None))
        runs.append((*before, (key,)))
    measured = tuple(numbers.setdefault(qubit, len(numbers)) for qubit in part.qubits)
    for qubit, number in numbers.items():
        links.append(((number,), None, None))
        runs.append(((), tuple(waiting[qubit])))
    return Outline(part, tuple(links), measured, runs, frozenset(reversed_links), gates)


class Copies:
    """Outlines of one pattern, under this noise.

    Attributes:
        terms: The places of their terms among the setting's, in the order that ``means`` has.
    """

    def __init__(self, outlines: Sequence[Outline], noise: Noise) -> None:
        self._outlines, self._noise = outlines, noise
        self._angles = [angle for _, name, angle in outlines[0].links if name]
        self._measured = sorted(outlines[0].measured)
        self._reads = [copy.part.reads[np.argsort(copy.measured)] for copy in outlines]
        self.terms = np.concatenate([copy.part.terms for copy in outlines])

    def means(
        self,
        columns: Columns,
        shots: int,
        rng: np.random.Generator,
        advance: Callable[[float], None],
    ) -> Array:
        """Return the mean of each term in each row, shape ``(rows, terms)``."""
        angles, (channels, confusions) = columns.table(self._angles), self._compiled
        if shots * angles.shape[1] <= _MAX_SINGLE_PRECISION_SHOTS:
            angles = (angles % (2 * np.pi)).astype(np.float32)
        return sampled_means(channels, angles, confusions, self._reads, shots, rng, advance)

    @cached_property
    def _compiled(self) -> tuple[list[Channel], dict[int, Array]]:
        """The channels, and the confusion of each measured qubit. No row changes them."""
        qubits = [np.array(c.part.qubits)[np.argsort(c.measured)].tolist() for c in self._outlines]
        readouts = self._noise.readouts([qubit for copy in qubits for qubit in copy])
        channels, confusions = list(self._gate_channels()), {}
        for place, qubit in enumerate(self._measured):
            errors, confused = zip(*readouts[place :: len(self._measured)], strict=True)
            channels.append(Channel.fixed((qubit,), np.array(errors)))
            confusions[qubit] = np.array(confused)
        return _merged(channels), confusions

    def _gate_channels(self) -> Iterator[Channel]:
        outlines, products, rotations = self._outlines, self._products(), count()
        by_link = zip(*(copy.runs for copy in outlines), strict=True)
        for link, by_copy in enumerate(by_link):
            qubits, name, _ = outlines[0].links[link]
            *before, at_link = zip(*by_copy, strict=True)
            for qubit, runs in zip(qubits, before, strict=True):
                if any(runs):
                    yield Channel.fixed((qubit,), np.array([products[run] for run in runs]))
            matrices = np.array([products[run] for run in at_link])
            if turned := [at for at, copy in enumerate(outlines) if link in copy.reversed_links]:
                matrices[turned] = exchanged(matrices[turned])
            if name:
                yield Channel.rotation(name, qubits, matrices, next(rotations))
            else:
                yield Channel.fixed(qubits, matrices)

    def _products(self) -> dict[_Run, Array]:
        """Return the matrix of each distinct run of gates."""
        placed = {key: gate for copy in self._outlines for key, gate in copy.gates.items()}
        gates = [Gate(_unturned(step), qubits) for step, qubits in placed.values()]
        matrices = dict(zip(placed, self._noise.matrices(gates), strict=True))
        runs = {run for copy in self._outlines for link in set(copy.runs) for run in link if run}
        products = {run: reduce(np.matmul, [matrices[key] for key in run[::-1]]) for run in runs}
        return products | {(): np.eye(4)}


def _light_cone(part: CircuitPart) -> list[Placed]:
    """Return the instructions that bear on the measured qubits."""
    cone, steps = set(part.qubits), []
    for placed in reversed(part.steps):
        if not cone.isdisjoint(placed[1]):
            cone.update(placed[1])
            steps.append(placed)
    return steps[::-1]


def _unturned(step: CircuitInstruction) -> Any:
    """Return the operation, turned by zero if its angle is a parameter. That leaves its noise."""
    operation = step.operation
    return operation.base_class(0, label=step.label) if step.is_parameterized() else operation


def _merged(channels: Iterable[Channel]) -> list[Channel]:
    """Return the channels with those that follow each other on one qubit multiplied out."""
    merged: list[Channel] = []
    latest: dict[int, int] = {}
    for channel in channels:
        if len(channel.qubits) == 2:
            for qubit in channel.qubits:
                latest.pop(qubit, None)
        else:
            at = latest.get(channel.qubits[0])
            if at is not None and len(merged[at].angles + channel.angles) <= _ANGLES_A_CHANNEL:
                merged[at] = merged[at].then(channel)
                continue
            latest[channel.qubits[0]] = len(merged)
        merged.append(channel)
    return merged
