"""Circuits and observables that the benchmarks and the tests share."""

import json
import os
from itertools import combinations
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp

# The 3-regular graph of the paper's QAOA experiment.
PAPER_EDGES = [(0, 1), (0, 7), (0, 2), (1, 4), (1, 5), (6, 7)]
PAPER_EDGES += [(6, 4), (6, 3), (7, 5), (4, 2), (5, 3), (2, 3)]
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
# A pentagon with one chord, which a line of qubits can only run with swaps.
HOUSE = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]


def data_path(name):
    """A file of the outside data, or None if QISKIT_SPECTRAL_DATA does not say where that is."""
    root = os.environ.get("QISKIT_SPECTRAL_DATA")
    return Path(root) / name if root else None


def transpiled(problem, backend, level=2, **options):
    circuit, observable = problem
    isa = generate_preset_pass_manager(level, backend, seed_transpiler=1, **options).run(circuit)
    return isa, observable.apply_layout(isa.layout)


def random_points(circuit, count, seed=0, span=2 * np.pi):
    return np.random.default_rng(seed).uniform(0, span, (count, circuit.num_parameters))


def two_ry(cnot_pairs=0):
    """cos θ₁ cos θ₂."""
    circuit = QuantumCircuit(2)
    for qubit, angle in enumerate(ParameterVector("θ", 2)):
        circuit.ry(angle, qubit)
    for _ in range(2 * cnot_pairs):
        circuit.barrier()
        circuit.cx(0, 1)
    return circuit, SparsePauliOp("ZZ")


def two_qubit_ucc():
    """cos(θ₁ + θ₂)."""
    circuit = QuantumCircuit(2)
    for label, angle in zip(("XY", "YX"), ParameterVector("θ", 2), strict=True):
        circuit.compose(_gadget(label, angle / 2), inplace=True)
    return circuit, SparsePauliOp("IZ")


def qaoa(edges, layers=1, *, weights=None, held_layers=0):
    """MaxCut in gate angles. The first ``held_layers`` have both angles at π/4."""
    width = int(np.max(edges)) + 1
    weighted = list(zip(edges, [1] * len(edges) if weights is None else weights, strict=True))
    circuit = QuantumCircuit(width)
    circuit.h(circuit.qubits)
    for layer in range(layers):
        beta, gamma = (np.pi / 4 if layer < held_layers else Parameter(f"{n}{layer}") for n in "βγ")
        for edge, weight in weighted:
            circuit.rzz(weight * gamma, *edge)
        circuit.rx(beta, circuit.qubits)
    return circuit, SparsePauliOp.from_sparse_list([("ZZ", *pair) for pair in weighted], width)


def device_qaoa(backend, layers=1):
    """QAOA on a device's own coupling graph, transpiled without routing."""
    edges = sorted({(min(edge), max(edge)) for edge in backend.coupling_map})
    layout = list(range(backend.num_qubits))
    return transpiled(qaoa(edges, layers), backend, 1, initial_layout=layout)


def ising(width, reps):
    """A transverse-field Ising chain under ``efficient_su2``."""
    terms = [("X", [q], -1) for q in range(width)]
    terms += [("ZZ", [q - 1, q], -1) for q in range(1, width)]
    ansatz = efficient_su2(width, reps=reps, entanglement="linear")
    return ansatz, SparsePauliOp.from_sparse_list(terms, width)


def quench(width, steps):
    """The mean spin of an Ising chain in a tilted field at time t, after Trotter steps."""
    circuit, step = QuantumCircuit(width), 2 / steps * Parameter("t")
    for _ in range(steps):
        circuit.rx(step, circuit.qubits)
        circuit.rz(0.3 * step, circuit.qubits)
        for bond in brickwork(width):
            circuit.rzz(step, *bond)
    spins = [("Z", [q], 1) for q in range(width)]
    return circuit, SparsePauliOp.from_sparse_list(spins, width) / width


def heisenberg(width, layers):
    """A Heisenberg chain's energy under its Hamiltonian variational ansatz, from singlets."""
    circuit, bonds = QuantumCircuit(width), brickwork(width)
    for first in range(0, width - 1, 2):
        circuit.x([first, first + 1])
        circuit.h(first)
        circuit.cx(first, first + 1)
    for layer in range(layers):
        angles = ParameterVector(f"θ{layer}", 2)
        for first, second in reversed(bonds):
            for rotate in (circuit.rxx, circuit.ryy, circuit.rzz):
                rotate(angles[first % 2], first, second)
    terms = [(2 * letter, bond, 1) for bond in bonds for letter in "XYZ"]
    return circuit, SparsePauliOp.from_sparse_list(terms, width)


def h2_uccsd():
    """H₂ at 0.735 Å in STO-3G, by Jordan-Wigner: the electronic energy in hartree."""
    labels_by_weight = {
        -0.81054798: "IIII",
        0.17218393: "IIIZ IZII",
        -0.22575349: "IIZI ZIII",
        0.12091263: "IIZZ ZZII",
        0.16892754: "IZIZ",
        0.16614543: "ZIIZ IZZI",
        0.17464343: "ZIZI",
        0.0452328: "YYYY XXYY YYXX XXXX",
    }
    terms = [(label, w) for w, labels in labels_by_weight.items() for label in labels.split()]
    excitations = ["+IIXY -IIYX", "+XYII -YXII", "-YYXY -XYYY -XXXY +YXYY -XYXX +YYYX +YXXX +XXYX"]
    circuit = QuantumCircuit(4)
    circuit.x([0, 2])
    for amplitude, excitation in zip(ParameterVector("t", 3), excitations, strict=True):
        for signed in (strings := excitation.split()):
            time = float(f"{signed[0]}1") * amplitude / len(strings)
            circuit.append(PauliEvolutionGate(SparsePauliOp(signed[1:]), time), range(4))
    return circuit, SparsePauliOp.from_list(terms)


def molecule(path, layers=1):
    """A Symmer Hamiltonian, under Givens rotations that conserve the electrons of each spin."""
    content = json.loads(Path(path).read_text())
    terms = [(label[::-1], real) for label, (real, _) in content["hamiltonian"].items()]
    occupied = content["data"]["hf_array"]
    circuit = QuantumCircuit(len(occupied))
    circuit.x(np.flatnonzero(occupied).tolist())
    pairs = [(a, b) for a, b in combinations(range(len(occupied)), 2) if b - a == 2]
    pairs.sort(key=lambda pair: abs(sum(pair) + 1 - 2 * sum(occupied)))
    for (a, b), angle in zip(
        pairs * layers, ParameterVector("t", layers * len(pairs)), strict=True
    ):
        circuit.compose(_gadget("XY", angle / 2), [a, b], inplace=True)
        circuit.compose(_gadget("YX", -angle / 2), [a, b], inplace=True)
    return circuit, SparsePauliOp.from_list(terms)


def brickwork(width):
    """A chain's bonds: the even ones, then the odd."""
    return [(q, q + 1) for start in (0, 1) for q in range(start, width - 1, 2)]


def _gadget(label, time):
    return PauliEvolutionGate(SparsePauliOp(label), time).definition
