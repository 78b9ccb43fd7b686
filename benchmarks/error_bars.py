"""How often two ``stds`` cover the ideal value. In brackets: the RMS error in ``stds``."""

from functools import partial

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

from benchmarks.common import header, honesty, row, run
from benchmarks.devices import Noise, WideDevice, ideal
from benchmarks.problems import RING, ising, qaoa, quench, random_points, transpiled
from benchmarks.rough import FIXED_COUPLERS, SMOOTH, RoughDevice
from qiskit_spectral import SpectralEstimator

NOISE = Noise(depolarising=0.02, relaxation=0.01, readout=(0.01, 0.03))
# Shot noise rules the first, and bias the second.
BUDGETS = (30_000, 1_000_000)
# A landscape's errors move together, so more seeds tell more than more points would.
SEEDS, WIDE_SEEDS, POINTS = range(8), range(4), 20
# A triangle with a tail. A ring's landscape has one coefficient, so all its points would agree.
PAW = [(0, 1), (1, 2), (0, 2), (2, 3)]
CASES = [
    ("QAOA", qaoa(PAW), {"method": "grid"}),
    ("QAOA", qaoa(PAW), {"method": "sparse"}),
    ("QAOA, two layers", qaoa(RING, 2), {"method": "point"}),
    ("SU2", ising(4, 2), {"method": "point"}),
    ("Quench", quench(4, 4), {"domain": (0, 1.5)}),
]


def cells(problem, backend, devices, seeds, options):
    """The method's name, then one cell for each device and budget."""
    span = options.get("domain", (0, 2 * np.pi))[1]
    points = random_points(problem[0], POINTS, span=span)
    isa, truth = transpiled(problem, backend), ideal(*problem, points)
    yield options.get("method") or f"`domain={options['domain']}`"
    for make_device in devices:
        for budget in BUDGETS:
            estimators = (SpectralEstimator(make_device(s), budget, s, **options) for s in seeds)
            ratio, covered = honesty([run(own, *isa, points) for own in estimators], truth)
            yield f"{covered} ({ratio})"


def main():
    backend = FakeManilaV2()
    devices = [partial(RoughDevice, backend, faults=own) for own in (FIXED_COUPLERS, SMOOTH)]
    columns = (f"{kind}, {budget:,} shots" for kind in ("Rough", "Smooth") for budget in BUDGETS)
    header("Four qubits", "Method", *columns)
    for name, problem, options in CASES:
        row(name, *cells(problem, backend, devices, SEEDS, options))

    backend = FakeTorino()
    header("40 qubits", "Method", *(f"Pauli noise, {budget:,} shots" for budget in BUDGETS))
    devices, options = [partial(WideDevice, backend)], {"domain": (0, 1.5)}
    row("Quench", *cells(quench(40, 3), backend, devices, WIDE_SEEDS, options))
