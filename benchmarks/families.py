"""Kinds of job, each a function that draws one job at random.

Small ones have up to six qubits. Wide ones are chains of free fermions, whose ideal values have a
closed form at any width and depth.
"""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import real_amplitudes, zz_feature_map
from qiskit.quantum_info import SparsePauliOp

from benchmarks.devices import ideal
from benchmarks.problems import RING, brickwork, h2_uccsd, heisenberg, qaoa, quench

NO_PARAMETERS = np.zeros((1, 0))


class Draw(NamedTuple):
    """A job and its ideal values. The first observable is a sum, and any others are its terms."""

    circuit: QuantumCircuit
    observables: list[SparsePauliOp]
    points: np.ndarray
    values: np.ndarray


def _sum_or_sites(rng, observable):
    return [observable, *map(SparsePauliOp, observable.paulis[: rng.integers(2) * len(observable)])]


def _small(circuit, observables, points):
    values = [ideal(circuit, observable, points) for observable in observables]
    return Draw(circuit, observables, points, np.array(values))


def domain_wall(rng):
    """A domain wall melts in a disordered Heisenberg chain. The angles are numbers."""
    width, steps = int(rng.integers(4, 6)), int(rng.integers(3, 9))
    circuit, step = QuantumCircuit(width), rng.uniform(1, 2.5) / steps
    circuit.x(range(width // 2))
    fields, spins = rng.uniform(-1, 1, width), np.sign(np.arange(width) + 0.5 - width // 2)
    for _ in range(steps):
        for bond in brickwork(width):
            for rotate in (circuit.rxx, circuit.ryy, circuit.rzz):
                rotate(step, *bond)
        for qubit, field in enumerate(fields):
            circuit.rz(field * step, qubit)
    terms = [("Z", [qubit], spin / width) for qubit, spin in enumerate(spins)]
    imbalance = SparsePauliOp.from_sparse_list(terms, width)
    return _small(circuit, _sum_or_sites(rng, imbalance), NO_PARAMETERS)


def tilted_quench(rng):
    circuit, spin = quench(int(rng.integers(3, 6)), int(rng.integers(3, 9)))
    times = np.linspace(0.1, rng.uniform(1, 2.5), rng.integers(4, 25))
    return _small(circuit, _sum_or_sites(rng, spin), times[:, None])


def weighted_qaoa(rng):
    layers, edges = int(rng.integers(1, 3)), [*RING, (3, 4), (0, 2)][: rng.integers(4, 7)]
    circuit, cost = qaoa(edges, layers, weights=rng.integers(1, 3, len(edges)).tolist())
    return _small(circuit, [cost], rng.uniform(-1, 1, (rng.choice([1, 8, 30]), 2 * layers)))


def variational_energy(rng):
    circuit, energy = h2_uccsd() if rng.integers(2) else heisenberg(4, int(rng.integers(1, 3)))
    return _small(
        circuit, [energy], rng.normal(0, 0.3, (rng.choice([1, 6]), circuit.num_parameters))
    )


def classifier(rng):
    """A feature map and a trainable layer, on a batch of inputs."""
    width = int(rng.integers(3, 6))
    circuit = zz_feature_map(width, int(rng.integers(1, 3)), entanglement="linear")
    layers = real_amplitudes(width, reps=int(rng.integers(1, 4)))
    circuit.compose(layers.assign_parameters(rng.normal(size=layers.num_parameters)), inplace=True)
    readout = SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in range(width)], width)
    return _small(
        circuit, _sum_or_sites(rng, readout), rng.uniform(0, 2, (rng.choice([4, 16]), width))
    )


def free_fermions(circuit, observable, point):
    """The value of each term, Z or neighbouring XX, after ``x``, ``rz`` and neighbouring ``rxx``.

    Qubit q has the Majorana operators 2q and 2q + 1. Each gate rotates two that are neighbours,
    and each term is the product of such a pair.
    """
    pairs = np.kron(np.eye(circuit.num_qubits), [[0.0, 1], [-1, 0]])
    bound = circuit.assign_parameters(point)
    for gate in bound.data:
        first = 2 * min(bound.find_bit(qubit).index for qubit in gate.qubits)
        if gate.name == "x":
            # Only at the start, where it fills one mode.
            pairs[first : first + 2] *= -1
            continue
        at = slice(first + (gate.name == "rxx"), first + 2 + (gate.name == "rxx"))
        cosine, sine = np.cos(angle := float(gate.params[0])), np.sin(angle)
        pairs[at] = (turn := np.array([[cosine, -sine], [sine, cosine]])) @ pairs[at]
        pairs[:, at] = pairs[:, at] @ turn.T
    firsts = [
        2 * qubits[0] + (letters == "XX") for letters, qubits, _ in observable.to_sparse_list()
    ]
    return pairs.diagonal(1)[firsts]


def _wide(circuit, observables, points):
    terms = np.transpose([free_fermions(circuit, observables[0], point) for point in points])
    values = np.vstack([observables[0].coeffs.real @ terms, terms])[: len(observables)]
    return Draw(circuit, observables, points, values)


def _ising_steps(width, couplings, fields):
    circuit = QuantumCircuit(width)
    for coupling, field in zip(couplings, fields, strict=True):
        for bond in brickwork(width):
            circuit.rxx(coupling, *bond)
        circuit.rz(field, circuit.qubits)
    return circuit


def _mean_spin(width):
    return SparsePauliOp.from_sparse_list([("Z", [q], 1 / width) for q in range(width)], width)


def wide_trotter(rng):
    """Trotter steps of a transverse-field Ising chain. The angles are numbers."""
    width, steps = int(rng.integers(20, 41)), int(rng.integers(5, 16))
    circuit = _ising_steps(width, [rng.uniform(0.2, 0.6)] * steps, [rng.uniform(0.2, 0.9)] * steps)
    return _wide(circuit, _sum_or_sites(rng, _mean_spin(width)), NO_PARAMETERS)


def wide_sweep(rng):
    """The same chain, at several strengths of the field."""
    width, steps = int(rng.integers(20, 41)), int(rng.integers(4, 13))
    circuit = _ising_steps(width, [rng.uniform(0.3, 0.8)] * steps, [Parameter("field")] * steps)
    fields = np.linspace(0.1, 1.5, rng.integers(4, 13))[:, None]
    return _wide(circuit, _sum_or_sites(rng, _mean_spin(width)), fields)


def wide_energy(rng):
    """The chain's energy under an alternating ansatz."""
    width, layers = int(rng.integers(20, 41)), int(rng.integers(2, 6))
    angles = ParameterVector("θ", 2 * layers)
    bonds = SparsePauliOp.from_sparse_list([("XX", bond, 1) for bond in brickwork(width)], width)
    points = rng.normal(0.5, 0.15, (rng.choice([1, 8]), 2 * layers))
    circuit = _ising_steps(width, angles[::2], angles[1::2])
    return _wide(circuit, [-_mean_spin(width) - bonds / width], points)


SMALL = (domain_wall, tilted_quench, weighted_qaoa, variational_energy, classifier)
WIDE = (wide_trotter, wide_sweep, wide_energy)
