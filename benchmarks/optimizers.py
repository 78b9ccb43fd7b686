"""Whole VQE runs on the rough device at two million shots, and the optimiser's own time.

The table gives the ideal energy at the parameters found, above the ground energy, over random
starts. NFT and SPSA make 240 calls on the bare device. SpectralOptimizer makes 21, on the bare
device and through SpectralEstimator. The reported energy is the one that the optimiser returns.
"""

import time
import tracemalloc
import warnings

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import NFT, SPSA
from qiskit_algorithms.utils import algorithm_globals
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.common import header, raw_values, row
from benchmarks.devices import ideal
from benchmarks.problems import heisenberg, ising, transpiled
from benchmarks.rough import RoughDevice
from qiskit_spectral import SpectralEstimator
from qiskit_spectral.algorithms import SpectralOptimizer

SHOTS, RIVAL_CALLS, ROUNDS, STARTS = 2_000_000, 240, 20, 6
BACKEND = FakeManilaV2()
PROBLEMS = {
    "Heisenberg, 16 parameters": (
        real_amplitudes(4, reps=3, entanglement="linear"),
        heisenberg(4, 1)[1],
    ),
    "Ising, 24 parameters": ising(4, 2),
}
CONTESTANTS = "NFT, bare", "SPSA, bare", "Ours, bare", "Ours, mitigated"


def race(problem, seed):
    """Return the ideal energy that each of ``CONTESTANTS`` reaches, and the one that it reports."""
    (circuit, observable), (isa, mapped) = problem, transpiled(problem, BACKEND)
    start = np.random.default_rng(seed).uniform(-1, 1, circuit.num_parameters)
    ours = SpectralOptimizer(isa, observable, ROUNDS, seed)

    def bare(optimizer, calls):
        algorithm_globals.random_seed, device = seed, RoughDevice(BACKEND, seed)

        def cost(points):
            return raw_values(device, isa, mapped, np.atleast_2d(points), SHOTS // calls).squeeze()

        found = optimizer.minimize(cost, start.copy())
        return found.x, found.fun

    def mitigated():
        estimator = SpectralEstimator(RoughDevice(BACKEND, seed), SHOTS // (ROUNDS + 1), seed)
        solver = VQE(estimator, isa, ours, initial_point=start)
        with warnings.catch_warnings(action="ignore"):
            found = solver.compute_minimum_eigenvalue(observable)
        return found.optimal_point, found.eigenvalue

    points, reported = zip(
        bare(NFT(maxfev=RIVAL_CALLS, maxiter=RIVAL_CALLS), RIVAL_CALLS),
        bare(SPSA((RIVAL_CALLS - 50) // 2), RIVAL_CALLS),
        bare(ours, ROUNDS + 1),
        mitigated(),
        strict=True,
    )
    return ideal(circuit, observable, list(points)), np.array(reported, float)


def loops():
    columns = "Above the ground energy, median", "By start", "Error of the reported energy"
    header("Problem", "Optimiser", *columns)
    for name, problem in PROBLEMS.items():
        reached, reported = np.transpose([race(problem, s) for s in range(STARTS)], (1, 2, 0))
        gaps = reached - np.linalg.eigvalsh(problem[1].to_matrix())[0]
        errors = np.median(abs(reported - reached), axis=1)
        for contestant, by_start, error in zip(CONTESTANTS, gaps, errors, strict=True):
            listed = ", ".join(f"{gap:.2f}" for gap in by_start)
            row(name, contestant, np.median(by_start), listed, error)


def own_time(problem, rounds):
    """On a stand-in energy that costs nothing, for enough rounds to fill the model's memory."""
    rng, times = np.random.default_rng(0), [time.process_time()]

    def cost(points):
        return rng.normal(-np.sum(np.cos(points) * np.cos(np.roll(points, 1, 1)), axis=1), 0.1)

    optimizer = SpectralOptimizer(
        *problem, rounds, seed=0, callback=lambda _: times.append(time.process_time())
    )
    times.append(time.process_time())
    tracemalloc.start()
    optimizer.minimize(cost, rng.uniform(-1, 1, problem[0].num_parameters))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    set_up, *spent = np.diff(times)
    return set_up, np.mean(spent), max(spent), f"{peak / 1e6:.0f}"


def main():
    loops()
    header("Parameters", "Qubits", "Set-up, s", "Mean round, s", "Slowest, s", "Peak MB")
    for width, reps, rounds in [(5, 3, 12), (25, 3, 6)]:
        problem = ising(width, reps)
        row(problem[0].num_parameters, width, *own_time(problem, rounds))
