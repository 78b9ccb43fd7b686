"""What every benchmark does: run a pub, and print a table."""

import warnings

import numpy as np

from benchmarks.devices import count_bases, rms

# What the paper spent on one QAOA landscape: a 13 × 13 grid and as many training rows.
SHOTS_PER_BASIS = 2 * 13 * 13 * 8192
SEEDS = range(3)
ERROR_BAR_COLUMNS = "Error ÷ error bar", "Within two `stds`"


def run(estimator, *pub, precision=None):
    """Warnings are left to the result's metadata."""
    with warnings.catch_warnings(action="ignore"):
        return estimator.run([pub], precision=precision).result()[0]


def raw_values(device, circuit, observable, points, budget):
    """The device's own values, at the same shots."""
    shots = budget // (len(points) * count_bases(observable))
    return run(device, circuit, observable, points, precision=(shots - 1e-3) ** -0.5).data.evs


def error_bar_figures(results, truth):
    """The RMS error over the RMS of ``stds``, and the share of values within two ``stds``."""
    errors = np.array([result.data.evs - truth for result in results])
    stds = np.array([result.data.stds for result in results])
    return f"{rms(errors) / rms(stds):.2f}", f"{np.mean(np.abs(errors) <= 2 * stds):.0%}"


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def row(*entries):
    texts = (f"{entry:.3g}" if isinstance(entry, float) else str(entry) for entry in entries)
    texts = ("–" if text == "nan" else text for text in texts)
    print(f"| {' | '.join(texts)} |", flush=True)
