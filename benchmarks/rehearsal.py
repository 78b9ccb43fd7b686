"""Time and memory of wide circuits on FakeKingston."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeKingston

from benchmarks.common import ERROR_BAR_COLUMNS, error_bar_figures, header, row, run
from benchmarks.devices import rms
from benchmarks.problems import qaoa
from qiskit_spectral import SpectralEstimator

# The errors of one landscape move together, so one run says little about its error bars.
SEEDS = range(6)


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
    ideal = np.transpose([_free_spins(width, steps, each, 1.5 * each) for each in angles])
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
    estimators = (SpectralEstimator.from_backend(FakeKingston(), seed=seed) for seed in SEEDS)
    results = [run(estimator, *pub) for estimator in estimators]
    method, tiles, shots = (results[0].metadata[key] for key in ("method", "tiles", "shots"))
    error = rms([result.data.evs - ideal for result in results])
    return method, tiles, f"{shots:,}", error, *error_bar_figures(results, ideal)


def measured(work, *arguments):
    """What ``work`` returns, then its CPU seconds a seed and peak gigabytes, in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_costs, work, *arguments).result()


def _with_costs(work, *arguments):
    entries = work(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return *entries, f"{time.process_time() / len(SEEDS):.0f}", f"{peak / 1e9:.2f}"


def main():
    names = "Method", "Tiles", "Shots", "Error", *ERROR_BAR_COLUMNS
    header("Problem", *names, "CPU seconds a run", "GB")
    row("QAOA landscape, 100 qubits", *measured(on_kingston, qaoa_landscape))
    row("Ising chain, 50 qubits, 10 steps", *measured(on_kingston, ising_chain))
