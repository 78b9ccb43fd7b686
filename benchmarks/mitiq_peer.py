"""Mitiq's CDR and ZNE on the rough device. It runs in Mitiq's environment, without the product.

Both get Mitiq's Pauli twirling and its XX decoupling, and ZNE gets readout correction, which CDR
learns by itself. Every rz angle is a symbol, so that Mitiq dresses a circuit once for all points.
Each method has many settings, and the caller may keep whichever came out best. The device is
simulated once for all of them, and each setting and budget draws its own shots.
"""

import json
import random
import sys
import warnings
from functools import cache, partial, reduce
from itertools import product
from pathlib import Path

import cirq
import numpy as np
import sympy
from mitiq import cdr, ddd, pt, zne
from mitiq.zne.inference import ExtrapolationError
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.devices import Noise, SmallDevice, count_bases, instructions
from benchmarks.rough import RoughDevice

BACKEND = FakeManilaV2()
TWIRLS = 96
TRAINING_CIRCUITS = (4, 10)
KEPT_ROTATIONS = (0.1, 0.4, 0.7)
# The share of CDR's shots that goes to the circuit itself. Mitiq's default is as for any other.
TARGET_SHARES = (None, 0.5)
# What is folded, and to which scales.
FOLDINGS = [
    ("cx", (1, 2)),
    ("cx", (1, 3)),
    ("cx", (1, 2, 3)),
    ("cx", (1, 3, 5)),
    ("all", (1, 3)),
]
# The share of ZNE's shots that calibrates the readout.
CALIBRATION = 0.1
_TO_CIRQ = {"sx": cirq.X**0.5, "x": cirq.X, "cx": cirq.CNOT}
# Native gates in time order, in which z is a virtual half turn.
_FROM_CIRQ = {
    cirq.I: "",
    cirq.X: "x",
    cirq.Y: "z x",
    cirq.Z: "z",
    cirq.X**0.5: "sx",
    cirq.X**-0.5: "z sx z",
    cirq.CNOT: "cx",
}


class Task:
    """A transpiled circuit as Mitiq sees it, and its rz angles at each point."""

    def __init__(self, circuit, observable, points):
        self.observable, self.line, columns = observable, cirq.Circuit(), []
        for step, qubits, angle in instructions(circuit, points):
            gate = _TO_CIRQ[step.name] if angle is None else cirq.rz(_symbol(len(columns)))
            self.line.append(gate(*map(cirq.LineQubit, qubits)))
            if angle is not None:
                columns.append(np.broadcast_to(angle, len(points)))
        self.angles = np.transpose(columns)
        self.plain = to_qiskit(self.line)
        self.mixed = sum(w.real for label, w in observable.to_list() if not label.strip("I"))
        needed = {(gates, scale) for gates, scales in FOLDINGS for scale in scales}
        self.variants = {key: self._dress(*key) for key in sorted({_key(*k) for k in needed})}
        self.training = {kept: self._train(kept) for kept in KEPT_ROTATIONS}

    def _dress(self, gates, scale):
        """The twirled circuits. At an even scale, each folds another half of the gates."""

        def folded(seed):
            if gates == "all":
                return zne.scaling.fold_global(self.line, scale)
            weights = {"single": 1.0, "double": 0.99}
            return zne.scaling.fold_gates_at_random(self.line, scale, seed, fidelities=weights)

        lines = [folded(0)] if scale % 2 else [folded(seed) for seed in range(TWIRLS)]
        return [
            decoupled(to_qiskit(twirled))
            for line in lines
            for twirled in pt.generate_pauli_twirl_variants(line, TWIRLS // len(lines))
        ]

    def _train(self, kept):
        """Each point's training angles, and their ideal values. Only the rz gates are replaced."""
        rows, state = [], np.random.RandomState(0)
        for angles in self.angles:
            turns = cirq.Circuit(cirq.rz(angle)(cirq.LineQubit(0)) for angle in angles)
            for own in cdr.generate_training_circuits(
                turns, max(TRAINING_CIRCUITS), kept, random_state=state
            ):
                rows.append([np.pi * step.gate.exponent for step in own.all_operations()])
        exact = SmallDevice(Noise(), 0).run([(self.plain, self.observable, rows)], precision=1e-7)
        return np.array(rows), exact.result()[0].data.evs


class Recorder(RoughDevice):
    """Keeps the states that a job would measure, so that shots can be drawn from them again."""

    def record(self, families, observable, rows):
        """One job. For each family of twirled circuits, each basis with its mean state by row."""
        self._seen = []
        self.run([(circuit, observable, rows) for family in families for circuit in family])
        count = count_bases(observable)
        states = np.array([state for state, *_ in self._seen])
        states = states.reshape(len(families), -1, count, *states.shape[1:]).mean(axis=1)
        settings = [setting for _, *setting in self._seen[:count]]
        return [list(zip(own, settings, strict=True)) for own in states]

    def draw(self, recording, observable, shots, rows=slice(None)):
        """The values of these rows, with ``shots`` shared evenly among them and the bases."""
        means = {}
        for states, setting in recording:
            each = int(shots / len(recording) / len(states[rows]))
            means |= RoughDevice._sample(self, states[rows], *setting, each)
        return sum(
            weight.real * (means[label] if label.strip("I") else 1)
            for label, weight in observable.to_list()
        )

    def _sample(self, components, active, basis, shots):
        self._seen.append((components, active, basis))
        return dict.fromkeys(basis, 0)


def _key(gates, scale):
    """Scale 1 is the same circuit, whatever would be folded."""
    return "all" if scale == 1 else gates, scale


def to_qiskit(line):
    circuit = QuantumCircuit(BACKEND.num_qubits)
    for step in line.all_operations():
        qubits = [qubit.x for qubit in step.qubits]
        if isinstance(step.gate, cirq.Rz):
            sign, symbol = (sympy.pi * step.gate.exponent).as_coeff_Mul()
            circuit.rz(float(sign) * _parameter(symbol.name), qubits)
            continue
        for name in _FROM_CIRQ[step.gate].split():
            circuit.rz(np.pi, qubits) if name == "z" else getattr(circuit, name)(*qubits)
    return circuit


def decoupled(circuit):
    """Mitiq counts waits in moments, but a cx lasts ten pulses, so its rule gets true lengths."""
    target = BACKEND.target
    pulse = target.seconds_to_dt(target["x"][0,].duration)
    passes = [ALAPScheduleAnalysis(target=target), PadDelay(target=target)]
    echoed, started = circuit.copy_empty_like(), set()
    for step in PassManager(passes).run(circuit).data:
        if step.name != "delay":
            echoed.append(step.operation, step.qubits, copy=False)
            started.update(step.qubits)
        elif step.qubits[0] in started:
            wait = step.params[0]
            for slot in _echo_slots(wait // pulse):
                echoed.delay(slot * pulse, step.qubits)
                echoed.x(step.qubits)
                wait -= (slot + 1) * pulse
            echoed.delay(wait, step.qubits)
    return echoed


@cache
def _echo_slots(length):
    """The idle slots before each of the pulses of Mitiq's rule."""
    steps = ddd.rules.xx(length).all_operations() if length >= 2 else ()
    pulses = [slot for slot, step in enumerate(steps) if step.gate == cirq.X]
    return (np.diff([-1, *pulses]) - 1).tolist()


def with_cdr(task, seed):
    """A function from the shots to each setting's name and values."""
    device, count = Recorder(BACKEND, seed), len(task.angles)
    rows = np.vstack([task.angles, *(own for own, _ in task.training.values())])
    (recording,) = device.record([task.variants["all", 1]], task.observable, rows)
    draw = partial(device.draw, recording, task.observable)
    places = np.arange(count, len(rows)).reshape(len(task.training), count, -1)

    def settings(shots):
        for (kept, (_, ideals)), own in zip(task.training.items(), places, strict=True):
            for size, share in product(TRAINING_CIRCUITS, TARGET_SHARES):
                share = share or 1 / (size + 1)
                values = draw(share * shots, slice(count))
                noisy = draw((1 - share) * shots, own[:, :size].ravel()).reshape(count, size)
                exact = ideals.reshape(count, -1)[:, :size]
                name = f"{size} circuits keep {kept:.0%}, {share:.0%} of shots on the target"
                fits = map(partial(np.polyfit, deg=1), noisy, exact)
                yield name, list(map(np.polyval, fits, values))
                # The traceless part alone is damped, so a line through its origin may do better.
                noisy, exact, values = (part - task.mixed for part in (noisy, exact, values))
                slopes = np.sum(noisy * exact, axis=1) / np.sum(noisy**2, axis=1)
                yield f"{name}, no intercept", list(task.mixed + slopes * values)

    return settings


def with_zne(task, seed):
    """Likewise."""

    def corrected(shots):
        return readout_corrected(RoughDevice(BACKEND, seed), task.observable, CALIBRATION * shots)

    device = Recorder(BACKEND, seed)
    device.run([])  # The calibration is the job before.
    # Correcting adds terms, which are the same whatever the calibration finds.
    recorded = device.record(task.variants.values(), corrected(1e7), task.angles)
    recordings = dict(zip(task.variants, recorded, strict=True))
    exponential = partial(zne.ExpFactory.extrapolate, asymptote=task.mixed)
    fits = {
        "line": zne.LinearFactory.extrapolate,
        "Richardson": zne.RichardsonFactory.extrapolate,
        "exponential, by logarithms": exponential,
        "exponential": partial(exponential, avoid_log=True),
    }

    def settings(shots):
        observable = corrected(shots)
        for gates, scales in FOLDINGS:
            each = (1 - CALIBRATION) * shots / len(scales)
            values = [device.draw(recordings[_key(gates, s)], observable, each) for s in scales]
            for name, fit in fits.items():
                found = [extrapolated(fit, scales, own) for own in np.transpose(values)]
                yield f"{gates} folded to {scales}, {name}", found

    return settings


def extrapolated(fit, scales, values):
    """A fit that fails falls back on a line."""
    try:
        return float(fit(scales, list(values)))
    except ExtrapolationError:
        return float(zne.LinearFactory.extrapolate(scales, list(values)))


def readout_corrected(device, observable, shots):
    """The observable whose reading is the true one's, by inverting each qubit's confusion."""
    width = observable.num_qubits
    zeros, ones = QuantumCircuit(width), QuantumCircuit(width)
    ones.x(range(width))

    def single(letter, qubit):
        return SparsePauliOp.from_sparse_list([(letter, [qubit], 1)], width)

    spins = [single("Z", qubit) for qubit in range(width)]
    job = device.run([(zeros, spins), (ones, spins)], precision=(shots / 2) ** -0.5)
    high, low = (result.data.evs for result in job.result())
    offset, contrast, one = (high + low) / 2, (high - low) / 2, single("I", 0)
    terms = []
    for letters, qubits, weight in observable.to_sparse_list():
        factors = zip(letters, qubits, strict=True)
        inverses = ((single(p, q) - offset[q] * one) / contrast[q] for p, q in factors)
        terms.append(weight * reduce(SparsePauliOp.dot, inverses, one))
    return SparsePauliOp.sum(terms).simplify()


def _symbol(index):
    return sympy.Symbol(f"a{index:04}")


_parameter = cache(Parameter)


def main(directory):
    """Reads a task from the directory, and writes values by method, budget, seed and setting."""
    request = json.loads((directory / "task.json").read_text())
    with (directory / "circuit.qpy").open("rb") as file:
        (circuit,) = qpy.load(file)
    task = Task(circuit, SparsePauliOp.from_list(request["terms"]), np.array(request["points"]))
    values = {}
    for name, method in ("Mitiq CDR", with_cdr), ("Mitiq ZNE", with_zne):
        chips = [method(task, seed) for seed in request["seeds"]]
        values[name] = [[dict(chip(shots)) for chip in chips] for shots in request["budgets"]]
    (directory / "values.json").write_text(json.dumps(values))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    random.seed(0)  # Mitiq twirls by it.
    main(Path(sys.argv[1]))
