"""A device with the faults of real chips that Aer's fake backends lack.

Gates take the target's durations and run as late as they can. A qubit that waits relaxes and
precesses, and two neighbours that both wait are coupled by ZZ, so delays, barriers and echo pulses
all matter. Part of each two-qubit gate's listed error is a fixed rotation, readout favours 0, and
the error rates wander from job to job. Like the other devices, it shares no code with the product.

Qubits that neither a gate nor a coupling joins are simulated apart, so a whole chip of tiles runs.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli, pauli_basis
from qiskit.utils import apply_prefix

from benchmarks.density import Joint, Local, evolve
from benchmarks.devices import (
    MAX_ERROR,
    Noise,
    SmallDevice,
    bases,
    clusters,
    instructions,
    transfer,
    visible,
)

MAX_WIDTH = 8
# The share of readout errors that turn a 1 into a 0.
READ_LOW = 0.72
# A ZZ rotation of fewer radians is left out: it moves no value by more, and costs a whole step.
NEGLIGIBLE_TURN = 1e-3
# What a gate's own drive gets wrong, control first: its angle, Stark shifts, and stray drives.
_CROSS_RESONANCE = ("ZX", "ZI", "IZ", "ZZ", "IX", "ZY")
STRAY_AXES = {"cx": _CROSS_RESONANCE, "ecr": _CROSS_RESONANCE, "cz": ("ZZ", "ZI", "IZ", "XX", "YY")}


@dataclass(frozen=True)
class Faults:
    """What a chip has beyond the stochastic errors that its target lists.

    Attributes:
        coherent: The part of each two-qubit gate's infidelity that is a fixed rotation.
        zz_hz: The median shift of a qubit's frequency when a neighbour is excited.
        detuning_hz: The standard deviation, over qubits, of the error in their frequencies.
        drift: The standard deviation of the logarithm of each error rate over time.
        memory_jobs: The correlation time of that drift, in jobs.
        across_hz: Like ``zz_hz``, between two qubits that have an unused qubit between them, as
            two tiles do. No pulse averages it away.
    """

    coherent: float = 0
    zz_hz: float = 0
    detuning_hz: float = 0
    drift: float = 0
    memory_jobs: float = 30
    across_hz: float = 0


SMOOTH = Faults()
# The couplings are of the size published for IBM's Eagle and Heron chips. The rest are estimates.
FIXED_COUPLERS = Faults(coherent=0.2, zz_hz=50e3, detuning_hz=5e3, drift=0.2)
TUNABLE_COUPLERS = Faults(coherent=0.2, zz_hz=3e3, detuning_hz=5e3, drift=0.2)


class Pulse(NamedTuple):
    """A gate and its times, in seconds from the measurement, so none is positive."""

    start: float
    end: float
    name: str
    qubits: tuple[int, ...]
    angle: float | np.ndarray | None


class RoughDevice(SmallDevice):
    """Runs a backend's own gates with real shots, while at most eight qubits affect each other.

    The seed fixes the chip's miscalibrations, its drift and the shots.

    Attributes:
        coupling_hz: The ZZ coupling of each pair of neighbours, by their sorted indices.
        across_hz: That of each pair with a common neighbour, by the pair and then that neighbour.
        detuning_hz: Each qubit's frequency error while its neighbours are in |0⟩.
    """

    def __init__(self, backend, seed=0, faults=FIXED_COUPLERS):
        shots, chip, self._weather = np.random.default_rng(seed).spawn(3)
        super().__init__(Noise(), shots)
        self.target, self.faults = backend.target, faults
        qubits = range(self.target.num_qubits)
        pairs = sorted({_key(edge) for edge in self.target.build_coupling_map()})
        self.coupling_hz = {pair: faults.zz_hz * chip.lognormal(0, 0.25) for pair in pairs}
        self.detuning_hz = faults.detuning_hz * chip.normal(size=len(qubits))
        self._strays = {pair: chip.normal(size=len(_CROSS_RESONANCE)) for pair in pairs}
        self._pauli_weights = {pair: chip.lognormal(0, 0.8, 15) for pair in pairs}
        self.across_hz = {
            (*pair, middle): faults.across_hz * chip.lognormal(0, 0.25)
            for middle in (qubits if faults.across_hz else ())
            for pair in combinations([a + b - middle for a, b in pairs if middle in (a, b)], 2)
        }
        self._places = {place: i for i, place in enumerate([*pairs, *((q,) for q in qubits)])}
        self._levels = self._weather.normal(size=len(self._places))

    def run(self, pubs, *, precision=None):
        fresh = math.sqrt(-math.expm1(-2 / self.faults.memory_jobs))
        self._levels *= math.exp(-1 / self.faults.memory_jobs)
        self._levels += self._weather.normal(0, fresh, len(self._levels))
        return super().run(pubs, precision=precision)

    def _read(self, circuit, values):
        """The circuit's pulses, by their start."""
        pulses, next_use = [], [0.0] * circuit.num_qubits
        for step, qubits, angle in reversed(list(instructions(circuit, values))):
            end = min(next_use[q] for q in qubits)
            start = end - self._duration(step, qubits)
            for qubit in qubits:
                next_use[qubit] = start
            if step.name not in ("barrier", "delay"):
                pulses.append(Pulse(start, end, step.name, qubits, angle))
        pulses.reverse()  # those that start together keep their order in the circuit
        return sorted(pulses, key=lambda pulse: pulse.start)

    def _duration(self, step, qubits):
        if step.name == "barrier":
            return 0
        if step.name == "delay":
            length, unit = step.params[0], step.operation.unit
            return length * self.target.dt if unit == "dt" else apply_prefix(length, unit)
        known = step.name in ("rz", "sx", "x", "id", *STRAY_AXES)
        if not (known and qubits in self.target.get(step.name, ())):
            raise ValueError(f"This device cannot run {step.name} on {qubits}. Transpile for it.")
        return self.target[step.name][qubits].duration or 0

    def _measure(self, pulses, labels, count, shots):
        used = {qubit for pulse in pulses for qubit in pulse.qubits}
        across = {(a, b): hz for (a, b, middle), hz in self.across_hz.items() if middle not in used}
        touching = [*across, *(pair for pair, hertz in self.coupling_hz.items() if hertz)]
        means = {}
        for active, gates, terms in clusters([pulse.qubits for pulse in pulses], labels, touching):
            if len(active) > MAX_WIDTH:
                raise ValueError(
                    f"This device simulates {MAX_WIDTH} qubits together, not {len(active)}."
                )
            inside = {pair: hertz for pair, hertz in across.items() if set(pair) <= set(active)}
            steps = self._steps([pulses[index] for index in gates], active, inside)
            means |= self._measure_together(steps, active, bases(terms), count, shots)
        return means

    def _measure_together(self, steps, active, settings, count, shots):
        places = np.concatenate([visible(active, basis) for basis in settings])
        found = evolve(steps, len(active), count, places)
        means = {}
        for basis, own in zip(settings, np.split(found, len(settings), axis=1), strict=True):
            means |= self._sample(own, active, basis, shots)
        return means

    def _steps(self, pulses, active, across):
        """The channels of the pulses, and of the waits between them.

        A coupling ν adds the energy hν to |11⟩. That is a ZZ term, which a pulse on either qubit
        averages away while it lasts, and a shift of each qubit's frequency by ν/2, which stays.
        """
        couplings = {q: {} for q in active}
        for (a, b), hertz in self.coupling_hz.items():
            if a in couplings and b in couplings and hertz:
                couplings[a][b] = couplings[b][a] = hertz
        offsets = {q: self.detuning_hz[q] - sum(couplings[q].values()) / 2 for q in active}
        free_since = dict.fromkeys(active, pulses[0].start if pulses else 0)
        program, noisy_gate = _Program(active), cache(self._noisy_gate)

        coupled_until = {pair: free_since[pair[0]] for pair in across}

        def wake(qubit, now, until):
            for pair in [pair for pair in across if qubit in pair]:
                angle = np.pi * across[pair] * (now - coupled_until[pair])
                program.couple(*pair, angle)
                for end in pair:
                    program.along_z(end, _matrix("rz", -angle))
                coupled_until[pair] = now
            if (wait := now - free_since[qubit]) > 0:
                for other, hertz in couplings[qubit].items():
                    together = min(wait, now - free_since[other])
                    program.couple(qubit, other, np.pi * hertz * max(together, 0))
                precession = _matrix("rz", 2 * np.pi * offsets[qubit] * wait)
                program.along_z(qubit, precession @ self._decay(qubit, wait))
            free_since[qubit] = until

        for start, end, name, qubits, angle in pulses:
            if name == "rz":
                program.along_z(qubits[0], angle if np.ndim(angle) else _matrix(name, angle))
                continue
            for qubit in qubits:
                wake(qubit, start, end)
            if len(qubits) == 2:
                program.entangle(qubits, noisy_gate(name, qubits))
            elif name in ("x", "id"):
                program.along_z(qubits[0], noisy_gate(name, qubits), flips=name == "x")
            else:
                program.across_z(qubits[0], noisy_gate(name, qubits))
        for qubit in active:
            wake(qubit, 0, 0)
        return program.finish()

    def _noisy_gate(self, name, qubits):
        error = self._error(name, qubits)
        if len(qubits) == 1:
            return np.diag([1, *[1 - 2 * error] * 3]) @ _matrix(name)
        infidelity, pair = 5 / 4 * error, _key(qubits)
        channel, strays = _matrix(name), self._strays[pair][: len(STRAY_AXES[name])]
        # A rotation by a small φ has the infidelity φ²/4, and those about different axes add.
        angles = 2 * math.sqrt(self.faults.coherent * infidelity / (strays @ strays)) * strays
        for axis, angle in zip(STRAY_AXES[name], angles, strict=True):
            channel = _turn(axis[::-1], angle) @ channel
        seconds = self.target[name][qubits].duration or 0
        decay = np.kron(self._decay(qubits[1], seconds), self._decay(qubits[0], seconds))
        left = max(np.trace(decay) / 16 - 1 + (1 - self.faults.coherent) * infidelity, 0)
        chances = left * self._pauli_weights[pair] / self._pauli_weights[pair].sum()
        return (1 - 2 * _clashes()[:, 1:] @ chances)[:, None] * decay @ channel

    def _decay(self, qubit, seconds):
        own = self.target.qubit_properties[qubit]
        t1 = own.t1 or math.inf
        z, x = math.exp(-seconds / t1), math.exp(-seconds / min(own.t2 or math.inf, 2 * t1))
        return np.array([[1, 0, 0, 0], [0, x, 0, 0], [0, 0, x, 0], [1 - z, 0, 0, z]])

    def _misreading(self, qubit):
        both = 2 * self._error("measure", (qubit,))
        return (1 - READ_LOW) * both, READ_LOW * both

    def _error(self, name, qubits):
        listed = min(self.target[name][qubits].error or 0, MAX_ERROR)
        return listed * math.exp(self.faults.drift * self._levels[self._places[_key(qubits)]])


class _Program:
    """Gathers channels into few steps, since each step is a pass over the whole state.

    Whatever keeps a qubit's Z axis, or flips it, commutes with ZZ up to a sign. So a pair's ZZ
    rotations add up, through any echo pulses, until a gate tilts that axis on one of the two.
    """

    def __init__(self, active):
        self._axes = {qubit: axis for axis, qubit in enumerate(active)}
        # A qubit's channels that are not steps yet: those before its open ZZ rotations, and after.
        self._before, self._after = defaultdict(list), defaultdict(list)
        self._signs, self._angles, self._steps = dict.fromkeys(active, 1), defaultdict(float), []

    def couple(self, a, b, angle):
        self._angles[_key((a, b))] += self._signs[a] * self._signs[b] * angle

    def along_z(self, qubit, link, flips=False):
        _extend(self._after[qubit], [link])
        self._signs[qubit] *= -1 if flips else 1

    def across_z(self, qubit, matrix):
        self._close(qubit)
        _extend(self._before[qubit], [matrix])

    def entangle(self, qubits, matrix):
        for qubit in qubits:
            self._close(qubit)
        self._join(qubits, matrix)

    def finish(self):
        for qubit in self._axes:
            self._close(qubit)
            self._emit(qubit)
        return self._steps

    def _close(self, qubit):
        for pair in [pair for pair in self._angles if qubit in pair]:
            if abs(angle := self._angles.pop(pair)) > NEGLIGIBLE_TURN:
                self._join(pair, _turn("ZZ", angle))
        _extend(self._before[qubit], self._after.pop(qubit, ()))
        self._signs[qubit] = 1

    def _join(self, qubits, matrix):
        """Qiskit's matrices have their first qubit least significant, and steps have it most."""
        for qubit in qubits:
            self._emit(qubit)
        low, high = (self._axes[qubit] for qubit in qubits)
        if low < high:
            matrix = matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
        self._steps.append(Joint(_key((low, high)), matrix))

    def _emit(self, qubit):
        if chain := self._before.pop(qubit, None):
            self._steps.append(Local(self._axes[qubit], chain))


def _extend(chain, links):
    for link in links:
        if chain and link.ndim == chain[-1].ndim == 2:
            chain[-1] = link @ chain[-1]
        else:
            chain.append(link)


def _key(qubits):
    return tuple(sorted(qubits))


def _matrix(name, angle=0):
    fixed, cosine, sine = transfer(name)
    return fixed + math.cos(angle) * cosine + math.sin(angle) * sine


def _turn(label, angle):
    """The channel of exp(−i·angle·P/2) for a two-qubit Pauli P."""
    rate = _commutator(label)
    return np.eye(16) + math.sin(angle) * rate + (1 - math.cos(angle)) * rate @ rate


@cache
def _commutator(label):
    """ρ ↦ −i[P, ρ]/2 in the Pauli basis."""
    basis, pauli = pauli_basis(2).to_matrix(array=True), Pauli(label).to_matrix()
    return np.einsum("aij,bji->ab", basis, pauli @ basis - basis @ pauli).imag / 8


@cache
def _clashes():
    """Which two-qubit Paulis anticommute."""
    return np.array([pauli_basis(2).anticommutes(pauli) for pauli in pauli_basis(2)], dtype=float)
