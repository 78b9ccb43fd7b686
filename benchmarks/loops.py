"""200 calls of SPSA on the rough device, which drifts, wrapped and not, at equal shots.

The value error is the RMS distance from the ideal values over the last 100 calls. The final energy
is the ideal one at the optimiser's result, and the last column has it for exact values.
"""

from functools import partial

import numpy as np
from qiskit.primitives import StatevectorEstimator
from qiskit_algorithms.optimizers import SPSA
from qiskit_algorithms.utils import algorithm_globals
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.common import header, row, run
from benchmarks.devices import Meter, count_bases, ideal, rms
from benchmarks.problems import HOUSE, h2_uccsd, ising, qaoa, transpiled
from benchmarks.rough import RoughDevice
from qiskit_spectral import SpectralEstimator

CALLS = 200
# Each task's problem, start, and shot budget for a measurement basis. A landscape spends it once,
# and the point method in every call.
TASKS = {
    "h2": (h2_uccsd(), [0, 0, 0], 500_000),
    "qaoa-p1": (qaoa(HOUSE), [-0.4, 0.3], 1_000_000),
    "su2-24": (ising(4, 2), [0.3] * 24, 5_000),
}


def optimise(estimator, problem, start):
    """The points that were asked for, the data that came back, and the optimiser's result."""
    algorithm_globals.random_seed = 0
    points, answers = [], []

    def energy(point):
        points.append(np.array(point))
        answers.append(run(estimator, *problem, point).data)
        return float(answers[-1].evs)

    optimizer = SPSA(CALLS // 2, learning_rate=0.03, perturbation=0.05)
    best = optimizer.minimize(energy, np.array(start, dtype=float)).x
    return points, answers, best


def main():
    backend, late = FakeManilaV2(), slice(-CALLS // 2, None)
    header(
        *("Task", "Estimator", "Inner jobs", "Shots", "Value error", "Within two `stds`"),
        *("Final energy", "Without noise"),
    )
    for name, (problem, start, shots) in TASKS.items():
        isa = transpiled(problem, backend)
        energy = partial(ideal, *isa)
        noiseless = energy(optimise(StatevectorEstimator(), isa, start)[-1])
        bases, wrapped = count_bases(problem[1]), Meter(RoughDevice(backend))
        ours = optimise(SpectralEstimator(wrapped, shots * bases, seed=0), isa, start)
        plain = Meter(RoughDevice(backend), (wrapped.shots // bases // len(ours[0])) ** -0.5)
        runs = {"raw": (plain, *optimise(plain, isa, start)), "ours": (wrapped, *ours)}
        for label, (meter, points, answers, best) in runs.items():
            errors = [own.evs for own in answers[late]] - energy(points[late])
            covered = np.mean(np.abs(errors) <= [2 * own.stds for own in answers[late]])
            row(
                *(name, label, len(meter.jobs), f"{meter.shots:,}", rms(errors)),
                f"{covered:.0%}" if label == "ours" else "–",
                *(f"{value:.3f}" for value in (energy(best), noiseless)),
            )
