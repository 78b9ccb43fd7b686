"""How well the plan foresees the error bars, and what one round costs, on the small census jobs."""

import numpy as np

from benchmarks.census import FIRST, HONESTY, JOBS, all_jobs, drawn, figures
from benchmarks.common import header, row, run
from benchmarks.devices import count_bases, rms
from benchmarks.families import SMALL
from qiskit_spectral import SpectralEstimator


def foreseen(family, number):
    """The plan's error over the RMS of the run's ``stds``, on a fake backend."""
    backend, pub, _, shots = drawn(family, number)
    budget = shots * count_bases(pub[1][0][0])
    estimator = SpectralEstimator.from_backend(backend, shot_budget=budget, seed=number)
    return estimator.plan([pub])[0].error / rms(run(estimator, *pub).data.stds)


def main():
    ratios = np.array([foreseen(f, n) for f in SMALL for n in range(FIRST, FIRST + JOBS)])
    header("Jobs", "Forecast over `stds`, median", "Within a factor of two")
    row(len(ratios), float(np.median(ratios)), f"{np.mean(abs(np.log2(ratios)) < 1):.0%}")

    header("Rounds", "Error over shot noise", *HONESTY)
    for rounds in (2, 1):
        row(rounds, *figures(all_jobs(SMALL, rounds=rounds)))
