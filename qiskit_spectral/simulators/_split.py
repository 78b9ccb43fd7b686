"""A circuit simulated part by part, and the work on its parts that is kept between jobs."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_spectral._arrays import Array
from qiskit_spectral.devices._settings import Setting
from qiskit_spectral.simulators._copies import Copies, Outline, outline_of
from qiskit_spectral.simulators._engines import SMALL_STATE, Engine, Simulation
from qiskit_spectral.simulators._noise import Noise
from qiskit_spectral.simulators._parts import CircuitPart, parts_of
from qiskit_spectral.simulators._rows import Columns

# The instructions of the circuits that are remembered, at about a kilobyte each. It is enough for
# all the circuits that a loop over a few qubits, on every tile of a chip, runs again and again.
_REMEMBERED_INSTRUCTIONS = 100_000


class Split:
    """A setting's circuit and terms, in the parts that are simulated apart. It holds no rows.

    Attributes:
        batches: The small parts, with copies together.
        large_parts: The rest, each of which picks an engine as a whole circuit would.
    """

    def __init__(self, setting: Setting, noise: Noise) -> None:
        self._circuit, self._noise = setting.circuit, noise
        self.large_parts: list[CircuitPart] = []
        by_pattern: dict[Hashable, list[Outline]] = defaultdict(list)
        for part in parts_of(setting):
            if outline := outline_of(part):
                by_pattern[outline.pattern].append(outline)
            else:
                self.large_parts.append(part)
        self.batches = []
        for outlines in by_pattern.values():
            if outlines[0].state_size <= SMALL_STATE:
                self.batches.append(Copies(outlines, noise))
            else:
                self.large_parts += [outline.part for outline in outlines]

    @property
    def is_whole(self) -> bool:
        return not (self.batches or self.large_parts)

    def simulation(self, setting: Setting, backend: BackendV2) -> "Simulation | SplitSimulation":
        """Return the simulation of the rows of a setting with this circuit and these terms."""
        setting = replace(setting, circuit=self._circuit)
        if self.is_whole:
            return Simulation(setting, backend, self._noise)
        return SplitSimulation(setting, self, backend, self._noise)


class SplitSimulation:
    """The rows of one setting whose circuit has several parts. It is used as a ``Simulation``."""

    def __init__(self, setting: Setting, split: Split, backend: BackendV2, noise: Noise) -> None:
        self._columns, self._rows = Columns(setting), len(setting.values)
        self._batches, self._large = split.batches, []
        for part in split.large_parts:
            values = self._columns.table(part.circuit.parameters).T
            alone = Setting(part.circuit, part.qubits, values, part.reads, None)
            self._large.append(Simulation(alone, backend, noise))
        terms = [batch.terms for batch in split.batches]
        self._terms = np.concatenate(terms + [part.terms for part in split.large_parts])

    def check(self, shots: float) -> None:
        """Refuse the setting if no engine can take so many ``shots`` of one of its parts."""
        for simulation in self._large:
            simulation.check(shots)

    def engine(self, shots: float) -> Engine:
        """Return an engine that runs each part on the engine that suits it."""
        engines: list[Engine] = [partial(batch.means, self._columns) for batch in self._batches]
        return partial(self._means, engines + [large.engine(shots) for large in self._large])

    def _means(
        self,
        engines: Sequence[Engine],
        shots: int,
        rng: np.random.Generator,
        advance: Callable[[float], None],
    ) -> Array:
        means = np.empty((self._rows, len(self._terms)))
        found = [
            engine(shots, rng, lambda rows: advance(rows / len(engines))) for engine in engines
        ]
        means[:, self._terms] = np.hstack(found)
        return means


class _Known(NamedTuple):
    circuit: QuantumCircuit
    labels: list[str | None]
    noise: Noise
    split: Split


class KnownSplits:
    """The latest splits. Reading a tiled circuit takes longer than simulating a few of its rows."""

    def __init__(self) -> None:
        self._known: dict[Hashable, _Known] = {}

    def get(self, setting: Setting, noise: Noise) -> Split | None:
        """Return the split of an equal circuit with equal terms, if it is remembered."""
        known = self._known.pop(key := split_key(setting), None)
        if known is None or known.noise is not noise:
            return None
        # The key knows a circuit by its address, so it may have been edited or replaced since.
        if known.circuit.data != setting.circuit.data or known.labels != _labels(setting.circuit):
            return None
        self._known[key] = known
        return known.split

    def put(self, setting: Setting, noise: Noise, split: Split) -> None:
        """Remember a split, and forget those that were used longest ago if there is no room."""
        if split.is_whole:
            return
        self._known[split_key(setting)] = _Known(
            setting.circuit, _labels(setting.circuit), noise, split
        )
        room = _REMEMBERED_INSTRUCTIONS
        # Another job's thread may change the dictionary meanwhile, so this goes through a copy.
        for key, known in reversed(self._known.copy().items()):
            if (room := room - len(known.circuit)) < 0:
                self._known.pop(key, None)


def split_key(setting: Setting) -> Hashable:
    """Return a key that is equal for the settings of one job that have the same split."""
    return setting.kind, setting.circuit.num_qubits, setting.reads.tobytes()


def _labels(circuit: QuantumCircuit) -> list[str | None]:
    """A label may change a gate's noise, and Qiskit's comparison of circuits ignores it."""
    return [step.label for step in circuit.data]
