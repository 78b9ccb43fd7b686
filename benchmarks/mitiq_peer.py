"""Mitiq's CDR and ZNE on the rough device. It runs in Mitiq's environment, without the product.

Both get Mitiq's Pauli twirling and its XX decoupling, and ZNE gets readout correction, which CDR
learns by itself. Every rz angle is a symbol, so that Mitiq dresses a circuit once for all points.
Each method has three settings, and the caller may keep whichever came out best.
"""

import json
import sys
import warnings
from functools import cache, partial, reduce
from pathlib import Path

import cirq
import numpy as np
import sympy
from mitiq import cdr, ddd, pt, zne
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.devices import Noise, SmallDevice, count_bases, instructions
from benchmarks.rough import RoughDevice

BACKEND = FakeManilaV2()
TWIRLS = 16
TRAINING_CIRCUITS = 10
KEPT_ROTATIONS = (0.1, 0.4, 0.7)
SCALES = (1, 3, 5)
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
        self.variants = {scale: self._dress(scale) for scale in SCALES}
        self.training = {kept: self._train(kept) for kept in KEPT_ROTATIONS}

    def _dress(self, scale):
        twirled = pt.generate_pauli_twirl_variants(
            zne.scaling.fold_global(self.line, scale), TWIRLS
        )
        return [decoupled(to_qiskit(circuit)) for circuit in twirled]

    def _train(self, kept):
        """Each point's training angles, and their ideal values. Only the rz gates are replaced."""
        rows, state = [], np.random.RandomState(0)
        for angles in self.angles:
            turns = cirq.Circuit(cirq.rz(angle)(cirq.LineQubit(0)) for angle in angles)
            for own in cdr.generate_training_circuits(
                turns, TRAINING_CIRCUITS, kept, random_state=state
            ):
                rows.append([np.pi * step.gate.exponent for step in own.all_operations()])
        exact = SmallDevice(Noise(), 0).run([(self.plain, self.observable, rows)], precision=1e-7)
        return np.array(rows), exact.result()[0].data.evs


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


def measure(device, families, observable, rows, shots):
    """One job. For each family of twirled circuits, the mean value in every row."""
    circuits = [circuit for family in families for circuit in family]
    each = max(round(shots / (len(circuits) * len(rows) * count_bases(observable))), 1)
    job = device.run([(circuit, observable, rows) for circuit in circuits], precision=each**-0.5)
    values = [result.data.evs for result in job.result()]
    return np.reshape(values, (len(families), -1, len(rows))).mean(axis=1)


def with_cdr(task, device, shots):
    for rows, ideals in task.training.values():
        (values,) = measure(
            device, [task.variants[1]], task.observable, np.vstack([task.angles, rows]), shots
        )
        count = len(task.angles)
        fits = map(
            partial(np.polyfit, deg=1), np.split(values[count:], count), np.split(ideals, count)
        )
        yield [np.polyval(fit, value) for fit, value in zip(fits, values[:count], strict=True)]


def with_zne(task, device, shots):
    observable = readout_corrected(device, task.observable, CALIBRATION * shots)
    left = (1 - CALIBRATION) * shots
    values = measure(device, task.variants.values(), observable, task.angles, left).T
    mixed = sum(w.real for label, w in task.observable.to_list() if not label.strip("I"))
    for extrapolate in (
        zne.LinearFactory.extrapolate,
        zne.RichardsonFactory.extrapolate,
        partial(zne.ExpFactory.extrapolate, asymptote=mixed),
    ):
        yield [float(extrapolate(SCALES, list(own))) for own in values]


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
    values = {
        name: [
            [list(method(task, RoughDevice(BACKEND, seed), shots)) for seed in request["seeds"]]
            for shots in request["budgets"]
        ]
        for name, method in (("Mitiq CDR", with_cdr), ("Mitiq ZNE", with_zne))
    }
    (directory / "values.json").write_text(json.dumps(values))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
