"""Each kind of noise alone: how often the reading holds it, over 3 circuits × 10 seeds."""

from dataclasses import dataclass

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import RYGate, RZXGate
from qiskit.primitives import BaseEstimatorV2
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import PTM, Operator
from qiskit_aer import noise

from benchmarks.common import header, row
from benchmarks.devices import Noise, SmallDevice
from benchmarks.problems import ising, qaoa, two_qubit_ucc
from qiskit_spectral import SpectralEstimator

_TILT = Operator(RYGate(0.1))
_DECAY = noise.amplitude_damping_error(0.05)
_NOTHING = noise.pauli_error([("II", 1)])
CX_ERRORS = {
    "depolarising": noise.depolarizing_error(0.04, 2),
    "pauli": noise.pauli_error([("II", 0.94), ("XI", 0.04), ("IZ", 0.02)]),
    "coherent": noise.coherent_unitary_error(Operator(RZXGate(0.1)) @ _TILT.tensor(_TILT)),
    "non-unital": _DECAY.tensor(_DECAY),
    "angle-dependent": _NOTHING,
    "shots alone": _NOTHING,
}


@dataclass(frozen=True)
class GateError(Noise):
    """One of Aer's channels after every two-qubit gate."""

    error: noise.QuantumError = None

    def after_two_qubit_gate(self):
        return PTM(self.error.to_quantumchannel()).data.real


class Distorting(BaseEstimatorV2):
    """A drive that is not linear: asked for φ, it turns by φ + 0.15 sin 3φ."""

    def __init__(self, inner):
        self.inner = inner

    def run(self, pubs, *, precision=None):
        distorted = []
        for pub in map(EstimatorPub.coerce, pubs):
            angles = pub.parameter_values.as_array(pub.circuit.parameters)
            distorted.append((pub.circuit, pub.observables, angles + 0.15 * np.sin(3 * angles)))
        return self.inner.run(distorted, precision=precision)


def device_with(kind, seed):
    device = SmallDevice(GateError(error=CX_ERRORS[kind]), seed)
    return Distorting(device) if kind == "angle-dependent" else device


def readings(kind, fidelity):
    for circuit, observable in (two_qubit_ucc(), qaoa([(0, 1)]), ising(2, 1)):
        circuit = transpile(
            circuit, basis_gates=["cx", "rx", "ry", "rz", "h", "sx", "sxdg"], optimization_level=0
        )
        for seed in range(10):
            estimator = SpectralEstimator(device_with(kind, seed), seed=seed)
            yield estimator.diagnose(circuit, observable, fidelity=fidelity, precision=0.02).kinds


def main():
    header("Injected", "Purity measured", "Listed", "Listed first", "Kinds listed", "No noise read")
    for kind in CX_ERRORS:
        for fidelity in (False, True):
            found = list(readings(kind, fidelity))
            outcomes = [(kind in own, own[:1] == (kind,), not own) for own in found]
            listed, first, silent = (f"{share:.0%}" for share in np.mean(outcomes, axis=0))
            size = f"{np.mean([len(kinds) for kinds in found]):.1f}"
            row(kind, "yes" if fidelity else "no", listed, first, size, silent)
