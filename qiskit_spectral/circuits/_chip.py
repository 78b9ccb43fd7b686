"""What a target lists about its qubits and couplers, as tables of lost signal."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
from qiskit.transpiler import Target

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._turning import pulses_to_turn

Place = tuple[str, tuple[int, ...]]

# An instruction that keeps less than half of the signal is out of order.
_DEAD_LOSS = np.log(2)
# A dead instruction counts as keeping this much, so that the first tile's loss stays finite.
_LEAST_KEPT = 1e-3
# Twirling, decoupling and turning may put any of these on any qubit of a tile.
_ADDED_GATES = ("rz", "sx", "x", "rx", "delay", "measure")


class Chip:
    """The losses of some instructions on every qubit or pair of qubits of a target.

    A loss is -log of the share of a Pauli operator that depolarising noise of the listed error
    leaves. It is infinite where the instruction cannot run, even turned round.

    Args:
        target: Must have a number of qubits.
        places: The instructions of a circuit on one or two qubits, with those qubits.

    Attributes:
        working: Whether each qubit can run all one-qubit instructions, shape ``(qubits,)``.
        coupled: Whether two qubits can run one of the two-qubit ones, shape ``(qubits, qubits)``.
        adjacent: Whether two qubits share a coupler, dead or alive, with the same shape. Where all
            pairs do, as in an ion trap, no qubit lies between two others, and none is adjacent.
    """

    def __init__(self, target: Target, places: Iterable[Place]) -> None:
        self._target = target
        counts: dict[str, Counter[tuple[int, ...]]] = defaultdict(Counter)
        for name, qubits in places:
            counts[name][qubits] += 1
        self._uses = {
            name: (np.array(list(uses)), np.array(list(uses.values())))
            for name, uses in counts.items()
        }
        pair_names = [name for name, (qubits, _) in self._uses.items() if qubits.shape[1] == 2]
        names = {*counts, *(name for name in _ADDED_GATES if name in target)}
        self._tables = {name: self._listed(name, 1) for name in names.difference(pair_names)}
        self.working = np.ones(target.num_qubits, dtype=bool)
        for table in self._tables.values():
            self.working &= table < _DEAD_LOSS
        self.coupled = np.zeros((target.num_qubits,) * 2, dtype=bool)
        for name in pair_names:
            self._tables[name] = self._either_way(name)
            self.coupled |= self._tables[name] < _DEAD_LOSS
        self.coupled |= self.coupled.T
        self.adjacent = couplers(target)
        if self.adjacent.sum() == target.num_qubits * (target.num_qubits - 1):
            self.adjacent[:] = False

    @property
    def qubit_losses(self) -> Array:
        """The loss of the circuit's one-qubit instructions, if all ran on each qubit in turn."""
        total = np.zeros(len(self.working))
        for name, (qubits, counts) in self._uses.items():
            if qubits.shape[1] == 1:
                total += counts.sum() * self._tables[name]
        return total

    def kept_clear(self, tile: Array) -> Array:
        """Return whether each qubit is in this tile or beside it, and so of no use to another."""
        taken: Array = np.count_nonzero(self.adjacent[tile], axis=0) > 0
        taken[tile] = True
        return taken

    def losses(self, tiles: Array, allow_dead: bool = False) -> Array:
        """Return the summed loss of the circuit's instructions on each tile.

        Args:
            tiles: Row t gives the chip's qubit for each qubit of the places.
            allow_dead: Whether the sum stays finite on a tile that is out of order.
        """
        total = np.zeros(len(tiles))
        for name, (qubits, counts) in self._uses.items():
            each = self._tables[name][tuple(tiles[:, column] for column in qubits.T)]
            total += (each if allow_dead else np.where(each < _DEAD_LOSS, each, np.inf)) @ counts
        return total

    def _listed(self, name: str, width: int) -> Array:
        shape, listed = (self._target.num_qubits,) * width, self._target[name]
        errors = [getattr(properties, "error", None) for properties in listed.values()]
        # On a calibrated chip, an instruction without an error is one whose calibration failed.
        unknown = 1.0 if any(errors) else 0.0
        kept = 1 - np.array([unknown if e is None else e for e in errors]) / (1 - 0.5**width)
        losses = -np.log(np.maximum(kept, _LEAST_KEPT))
        if None in listed:
            return np.full(shape, losses[0])
        table = np.full(shape, np.inf)
        table[tuple(np.array(list(listed), dtype=int).reshape(-1, width).T)] = losses
        return table

    def _either_way(self, name: str) -> Array:
        table = self._listed(name, 2)
        if (pulses := pulses_to_turn(name, self._target)) is None:
            return table
        extra = pulses * self._tables["sx"] if pulses else np.zeros(len(table))
        return np.where(np.isfinite(table), table, table.T + extra + extra[:, None])


def couplers(target: Target) -> Array:
    """Return whether the target lists an instruction for each pair of qubits, in either order."""
    listed = np.zeros((target.num_qubits,) * 2, dtype=bool)
    pairs = [qubits for qubits in target.qargs or () if qubits and len(qubits) == 2]
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    listed[first, second] = listed[second, first] = True
    return listed
