"""The last changes to a row's angles, for services that limit them or that compile."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RGate, RXXGate, RZGate
from qiskit.transpiler import Target

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.circuits._dialect import Native, native_of

# In radians. A smaller nudge passes for rounding: Qiskit's synthesis forgives about 1e-4. A gate
# that is nudged loses about the square of this from its fidelity.
_NUDGE = 1e-3
_QUARTER_TURN, _ROUNDING = np.pi / 2, 1e-9
_PLAIN_ROTATIONS = frozenset({"p", "r", "rx", "ry", "rz", "u", "cp", "rxx", "ryy", "rzx", "rzz"})

# Operations, each with its places among the qubits of the gate that they replace.
_Gates = Iterator[tuple[Any, tuple[int, ...]]]


def nudged(circuit: QuantumCircuit, values: Array) -> Array:
    """Rows whose Clifford angles are slightly off, so that a compiler treats all rows alike.

    At such angles it would merge or cancel gates, and training rows have more of them than target
    rows. Only a parameter that is the whole angle of one gate, and of no other, is moved.
    """
    uses: Counter[Parameter] = Counter()
    widths = {}
    for step in circuit.data:
        for angle in step.params:
            uses.update(getattr(angle, "parameters", ()))
            if isinstance(angle, Parameter) and step.name in _PLAIN_ROTATIONS:
                widths[angle] = len(step.qubits)
    width = np.array([widths.get(p, 0) * (uses[p] == 1) for p in circuit.parameters], dtype=int)
    turns = values / _QUARTER_TURN
    moves = (abs(turns - turns.round()) < _ROUNDING) & (width > 0)
    rng = generator("nudge", values)
    # A two-qubit gate may be limited to [0, π/2], so it moves inwards.
    signs = np.where(width == 2, np.where(turns > 0.5, -1, 1), rng.choice([-1, 1], values.shape))
    return values + moves * signs * rng.uniform(_NUDGE, 2 * _NUDGE, values.shape)


class Ranges:
    """Rewrites gates into the ranges that their makers accept, and that no target shows.

    An ``r`` gets θ in [0, π] and φ in [0, 2π). An ion trap's entangling gate gets an angle in
    [0, π/2], and one-qubit gates make up the rest. Frames add half turns at random, so training
    and target rows get these gates equally often.
    """

    def __init__(self, target: Target) -> None:
        gates = [target.operation_from_name(name) for name in sorted(target.operation_names)]
        gates = [gate for gate in gates if not isinstance(gate, type)]
        natives = {gate.name: native for gate in gates if (native := native_of(gate, target, True))}
        self._pulse = next(
            (native for native in natives.values() if native.form.plain == "x"), None
        )
        self._natives = {
            name: native
            for name, native in natives.items()
            if self._pulse and (native.form.plain, native.form.arity) in (("rxx", 3), ("rzz", 1))
        }
        self._has_rz = "rz" in target
        is_trap = "r" in target and [g.name for g in gates if g.num_qubits == 2] == ["rxx"]
        self._names = {"r", *self._natives, *["rxx"] * is_trap}

    def __call__(self, bound: QuantumCircuit) -> QuantumCircuit:
        if self._names.isdisjoint(bound.count_ops()):
            return bound
        circuit = bound.copy_empty_like()
        for step in bound.data:
            if step.name not in self._names:
                circuit.append(step, copy=False)
                continue
            for operation, places in self._gates(step.name, *map(float, step.params)):
                circuit.append(operation, [step.qubits[place] for place in places], copy=False)
        return circuit

    def _gates(self, name: str, *angles: float) -> _Gates:
        if name == "r":
            turn = np.pi - (np.pi - angles[0]) % (2 * np.pi)
            yield RGate(abs(turn), (angles[1] + np.pi * (turn < 0)) % (2 * np.pi)), (0,)
        elif name == "rxx":
            turn, half_turn = _reduced(angles[0])
            yield from ((RGate(np.pi, 0), (place,)) for place in (0, 1) if half_turn)
            reverse = RZGate(np.pi) if self._has_rz else RGate(np.pi, _QUARTER_TURN)
            yield from _directed(RXXGate(abs(turn)), reverse, turn)
        else:
            yield from self._native_gates(self._natives[name], angles)

    def _native_gates(self, native: Native, angles: tuple[float, ...]) -> _Gates:
        (whole,), phases, _ = native.form.read(*(native.unit * angle for angle in angles))
        turn, half_turn = _reduced(whole)
        for place in (0, 1) if half_turn else ():
            # Half a turn about the gate's own axis: a Z takes two pulses.
            axes = [phases[place]] if phases else [0.0, _QUARTER_TURN]
            yield from ((self._flip(axis), (place,)) for axis in axes)
        if phases:
            written = native.form.write(turn, *phases)
            yield native.kind(*(float(angle / native.unit) for angle in written)), (0, 1)
        else:
            yield from _directed(native.kind(abs(turn) / native.unit), self._flip(0.0), turn)

    def _flip(self, phase: float) -> Any:
        assert self._pulse is not None
        return self._pulse.kind(phase / self._pulse.unit)


def _reduced(angle: float) -> tuple[float, bool]:
    """The angle in (-π/2, π/2], and whether that takes out an odd number of half turns."""
    half_turns = int(np.ceil((angle - _QUARTER_TURN - _ROUNDING) / np.pi))
    rest = min(angle - np.pi * half_turns, _QUARTER_TURN)
    return (rest if abs(rest) > _ROUNDING else 0.0), half_turns % 2 == 1


def _directed(gate: Any, reverse: Any, turn: float) -> _Gates:
    """The gate, between two that anticommute with it if it is to turn backwards."""
    around = [(reverse, (0,))] * (turn < 0)
    yield from (*around, (gate, (0, 1)), *around)
