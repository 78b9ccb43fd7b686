"""Time and memory of wide circuits on FakeKingston, and of a pub too large for memory."""

import json
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial, reduce
from itertools import combinations
from multiprocessing import get_context

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import RuntimeJobV2
from qiskit_ibm_runtime.fake_provider import FakeKingston
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from benchmarks.common import header, honesty, row, run
from benchmarks.devices import rms
from benchmarks.ibm import Service
from benchmarks.problems import data_path, molecule, qaoa, random_points
from qiskit_spectral import SpectralEstimator

_LITHIUM_HYDRIDE = "hamiltonians/LiH_STO-3G_SINGLET_JW.json"


def qaoa_landscape(width=100):
    """One layer on a chain, on a 15 × 15 grid, and its closed form."""
    circuit, cost = qaoa([(q, q + 1) for start in (0, 1) for q in range(start, width - 1, 2)])
    axis = np.linspace(0, np.pi, 15)
    beta, gamma = np.reshape(np.meshgrid(axis, axis), (2, -1))
    inner_bond = np.sin(2 * beta) * np.sin(gamma) * np.cos(gamma)
    end_bond = np.sin(2 * beta) * np.sin(gamma) * (1 + np.cos(gamma)) / 2
    ideal = (width - 3) * inner_bond + 2 * end_bond
    return (circuit, cost / (width - 1), np.column_stack([beta, gamma])), ideal / (width - 1)


def ising_chain(width=50, steps=10):
    """Every spin of a transverse-field chain at five times, and its value from free fermions."""
    circuit, angle = QuantumCircuit(width), Parameter("t")
    for _ in range(steps):
        for first in (*range(0, width - 1, 2), *range(1, width - 1, 2)):
            circuit.rxx(angle, first, first + 1)
        circuit.rz(1.5 * angle, circuit.qubits)
    spins = [[SparsePauliOp.from_sparse_list([("Z", [q], 1)], width)] for q in range(width)]
    angles = np.linspace(0.1, 0.5, 5)
    ideal = np.transpose([_free_spins(width, steps, own, 1.5 * own) for own in angles])
    return (circuit, spins, angles[:, None]), ideal


def _free_spins(width, steps, coupling, field):
    """Each gate rotates two neighbouring Majorana operators, and Z is the product of a pair."""

    def layer(first, angle):
        matrix, at = np.eye(2 * width), np.arange(first, 2 * width - 1, 2)
        matrix[at, at] = matrix[at + 1, at + 1] = np.cos(angle)
        matrix[at, at + 1], matrix[at + 1, at] = -np.sin(angle), np.sin(angle)
        return matrix

    whole = np.linalg.matrix_power(layer(0, field) @ layer(1, coupling), steps)
    return (whole @ np.kron(np.eye(width), [[0, 1], [-1, 0]]) @ whole.T).diagonal(1)[::2]


def on_kingston(problem):
    pub, ideal = problem()
    result = run(SpectralEstimator.from_backend(FakeKingston(), seed=0), *pub)
    raw, error = (rms(own - ideal) for own in (result.metadata["unmitigated"], result.data.evs))
    shots = f"{result.metadata['shots']:,}"
    return result.metadata["method"], shots, raw, error, *honesty([result], ideal)


def uccsd(occupied):
    """All single and double excitations that keep the spin, by Jordan-Wigner."""
    width = len(occupied)

    def lowering(mode):
        string = [("Z" * mode + end, range(mode + 1), w) for end, w in (("X", 0.5), ("Y", 0.5j))]
        return SparsePauliOp.from_sparse_list(string, width)

    full, empty = (np.flatnonzero(np.equal(occupied, bit)).tolist() for bit in (1, 0))
    excitations = [
        (sources, ends)
        for count in (1, 2)
        for sources in combinations(full, count)
        for ends in combinations(empty, count)
        if sum(mode % 2 for mode in sources) == sum(mode % 2 for mode in ends)
    ]
    circuit = QuantumCircuit(width)
    circuit.x(full)
    for (sources, ends), angle in zip(
        excitations, ParameterVector("t", len(excitations)), strict=True
    ):
        ladders = [lowering(mode).adjoint() for mode in ends] + list(map(lowering, sources))
        move = reduce(SparsePauliOp.dot, ladders)
        generator = (1j * (move - move.adjoint())).simplify()
        circuit.append(PauliEvolutionGate(generator, angle), circuit.qubits)
    return circuit


def lithium_hydride():
    content = json.loads(data_path(_LITHIUM_HYDRIDE).read_text())
    circuit = uccsd(content["data"]["hf_array"])
    hamiltonian = molecule(data_path(_LITHIUM_HYDRIDE))[1]
    return circuit, hamiltonian, random_points(circuit, 1, span=0.1)[0]


class RandomBits(Service):
    """Decodes each job as the service would, counts its rows and angles, and keeps nothing."""

    rows = angles = 0

    def _run(self, program_id, inputs, options, **_):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[inputs["schema_version"]]
        program, _ = converter.decoder(converter.model.model_validate(inputs))
        self.rows += sum(item.size() for item in program.items)
        self.angles += sum(item.circuit_arguments.size for item in program.items)
        shapes = [
            {register.name: (item.size(), program.shots, register.size) for register in registers}
            for item in program.items
            for registers in [item.circuit.cregs]
        ]
        job = _RandomJob(self, shapes)
        self.jobs[job.job_id()] = job
        return job


class _RandomJob(RuntimeJobV2):
    def __init__(self, service, shapes):
        super().__init__(None, None, f"random-{len(service.jobs)}", "executor", service)
        self.shapes, self.seed = shapes, len(service.jobs)

    def status(self):
        return "DONE"

    def result(self):
        draw = partial(np.random.default_rng(self.seed).integers, 0, 2, dtype=bool)
        return [{name: draw(shape) for name, shape in item.items()} for item in self.shapes]

    def usage(self):
        return 0


def on_random_bits(problem):
    service = RandomBits(FakeKingston())
    estimator = SpectralEstimator.from_backend(service.backend(), shot_budget=1_000_000, seed=0)
    result = run(estimator, *problem())
    sizes = result.metadata["shots"], service.rows, service.angles, len(service.jobs)
    return [f"{size:,}" for size in sizes]


def measured(work, *arguments):
    """What ``work`` returns, then its seconds of CPU and peak gigabytes, in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_costs, work, *arguments).result()


def _with_costs(work, *arguments):
    cells = work(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return *cells, f"{time.process_time():.0f}", f"{peak / 1e9:.2f}"


def main():
    names = "Method", "Shots", "Raw error", "Mitigated", "Error in `stds`", "Within two `stds`"
    header("Problem", *names, "CPU seconds", "GB")
    row("QAOA landscape, 100 qubits", *measured(on_kingston, qaoa_landscape))
    row("Ising chain, 50 qubits, 10 steps", *measured(on_kingston, ising_chain))
    if data_path("") is None:
        print("\nLiH is skipped: QISKIT_SPECTRAL_DATA does not name the directory of outside data.")
        return
    header("Against random bits", "Shots", "Rows", "Angles", "Jobs", "CPU seconds", "GB")
    row("LiH under UCCSD", *measured(on_random_bits, lithium_hydride))
