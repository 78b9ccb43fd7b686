"""Many terms and real weights, from outside data, under FakeTorino's error rates."""

import json
import time

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeTorino

from benchmarks.common import header, honesty, raw_values, row, run
from benchmarks.devices import WideDevice, count_bases, ideal, rms
from benchmarks.problems import data_path, molecule, qaoa, random_points, transpiled
from qiskit_spectral import SpectralEstimator


def weighted_graph():
    edges = json.loads(data_path("graphs/graph_heavy_hex_42q_0s.json").read_text())["edge list"]
    return qaoa([edge["nodes"] for edge in edges], weights=[edge["weight"] for edge in edges])


def main():
    if data_path("") is None:
        print("\nSkipped: QISKIT_SPECTRAL_DATA does not name the directory of outside data.")
        return
    backend = FakeTorino()
    header(
        "Problem",
        "Terms",
        "Method",
        "Shots",
        "Raw error",
        "Mitigated",
        "Gain",
        "Error in `stds`",
        "Within two `stds`",
    )
    for name, problem in [
        ("H₄", molecule(data_path("hamiltonians/H4_STO-3G_SINGLET_JW.json"))),
        ("42-qubit weighted QAOA", weighted_graph()),
    ]:
        isa, points = transpiled(problem, backend, 1), random_points(problem[0], 20)
        truth, budget = ideal(*problem, points), 500_000 * min(count_bases(isa[1]), 5)
        raw = rms(raw_values(WideDevice(backend, 0), *isa, points, budget) - truth)
        result = run(SpectralEstimator(WideDevice(backend, 0), budget, seed=0), *isa, points)
        error, method = rms(result.data.evs - truth), result.metadata["method"]
        row(
            name,
            len(isa[1]),
            method,
            f"{budget:,}",
            raw,
            error,
            f"{raw / error:.1f}×",
            *honesty([result], truth),
        )

    lithium_hydride = molecule(data_path("hamiltonians/LiH_STO-3G_SINGLET_JW.json"), layers=2)
    circuit, hamiltonian = transpiled(lithium_hydride, backend, 1)
    start = time.process_time()
    pub = (circuit, hamiltonian, np.full(circuit.num_parameters, 0.1))
    plan = SpectralEstimator(WideDevice(backend), 10_000_000, seed=0).plan([pub])
    print(
        f"\nLiH, with {len(hamiltonian)} terms and {circuit.num_parameters} parameters, plans the "
        f"{plan.method} method in {time.process_time() - start:.1f} s."
    )
