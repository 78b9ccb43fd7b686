"""How well the plan foresees the error bars, and what a pilot buys, on the small census jobs."""

import numpy as np

from benchmarks.census import COVERAGE_COLUMNS, FIRST, all_jobs, drawn, figures
from benchmarks.common import header, row, run
from benchmarks.devices import count_bases, rms
from benchmarks.families import SMALL
from benchmarks.tiles import ALL_TILES
from benchmarks.uneven import UnevenDevice
from qiskit_spectral import SpectralEstimator

# Of each family: two at each of the census's budgets.
FORECAST_JOBS = 6


def fake_backend(backend, seed):
    return SpectralEstimator.from_backend(backend, seed=seed).inner


SETTINGS = {
    "Fake backend, one tile": (fake_backend, 1),
    "Uneven, one tile": (UnevenDevice, 1),
    "Uneven, all tiles": (UnevenDevice, ALL_TILES),
}


def foreseen(family, number, new_device, tiles):
    """Return the plan's error over the RMS of the run's ``stds``."""
    backend, pub, _, shots = drawn(family, number)
    budget, device = shots * count_bases(pub[1][0][0]), new_device(backend, number)
    estimator = SpectralEstimator(device, budget, number, tiles=tiles, progress=False)
    return estimator.plan([pub])[0].error / rms(run(estimator, *pub).data.stds)


def main():
    header("Waits in the queue", "Error ÷ shot noise", *COVERAGE_COLUMNS)
    row("One, the default", *figures(all_jobs(SMALL)))
    row("Two, with `rounds=2`", *figures(all_jobs(SMALL, rounds=2)))

    header("Device", "Forecast ÷ `stds`, median", "Within a factor of two")
    jobs = [(family, FIRST + index) for family in SMALL for index in range(FORECAST_JOBS)]
    for name, setting in SETTINGS.items():
        ratios = np.array([foreseen(*job, *setting) for job in jobs])
        row(name, float(np.median(ratios)), f"{np.mean(abs(np.log2(ratios)) < 1):.0%}")
