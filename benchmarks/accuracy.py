"""RMS error at random points against the wrapped estimator's at equal shots, over three seeds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeBrisbane, FakeManilaV2, FakeSherbrooke, FakeTorino

from benchmarks.common import (
    ERROR_BAR_COLUMNS,
    SEEDS,
    SHOTS_PER_BASIS,
    error_bar_figures,
    header,
    raw_values,
    row,
    run,
)
from benchmarks.devices import WideDevice, count_bases, ideal, rms
from benchmarks.problems import (
    HOUSE,
    device_qaoa,
    h2_uccsd,
    heisenberg,
    ising,
    qaoa,
    quench,
    random_points,
    transpiled,
)
from benchmarks.rough import FIXED_COUPLERS, TUNABLE_COUPLERS, RoughDevice
from qiskit_spectral import SpectralEstimator

COLUMNS = "Task", "Device", "Method", "Raw error", "Mitigated", "Gain", *ERROR_BAR_COLUMNS
FAULTS = {"rough": FIXED_COUPLERS, "tunable": TUNABLE_COUPLERS}
# Two triangles and a bridge.
BARBELL = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5), (3, 5)]


@dataclass(frozen=True)
class Task:
    problem: Callable
    backend: Callable = FakeManilaV2
    devices: tuple[str, ...] = ("rough",)
    points: int = 100
    span: float = 2 * np.pi

    def prepare(self):
        """The backend, the transpiled pub and its ideal values."""
        problem, backend = self.problem(), self.backend()
        points = random_points(problem[0], self.points, span=self.span)
        return backend, (*transpiled(problem, backend), points), ideal(*problem, points)


TASKS = {
    "qaoa-p1": Task(lambda: qaoa(HOUSE)),
    "qaoa-p2": Task(lambda: qaoa(HOUSE, 2)),
    "h2": Task(h2_uccsd),
    "su2-40": Task(lambda: ising(5, 3), points=20),
    "quench": Task(lambda: quench(5, 8), points=20, span=2.5),
    "heisenberg-ecr": Task(lambda: heisenberg(4, 2), FakeBrisbane, points=20),
    "weighted-cz": Task(
        lambda: qaoa(BARBELL, weights=[1, 2, 1, 3, 1, 1, 2]), FakeTorino, ("tunable",)
    ),
}


def score(make_device, pub, truth):
    """The entries from "Method" on. Each seed is a chip, on which both estimators start afresh."""
    budget = SHOTS_PER_BASIS * count_bases(pub[1])
    raw = rms([raw_values(make_device(seed), *pub, budget) - truth for seed in SEEDS])
    results = [run(SpectralEstimator(make_device(seed), budget, seed), *pub) for seed in SEEDS]
    error = rms([result.data.evs - truth for result in results])
    methods = ", ".join(sorted({result.metadata["method"] for result in results}))
    return methods, raw, error, f"{raw / error:.1f}×", *error_bar_figures(results, truth)


def main():
    header(*COLUMNS)
    for name, task in TASKS.items():
        backend, pub, truth = task.prepare()
        for kind in task.devices:
            row(name, kind, *score(partial(RoughDevice, backend, faults=FAULTS[kind]), pub, truth))
    problem = device_qaoa(backend := FakeSherbrooke())
    pub = (*problem, random_points(problem[0], 100))
    row("qaoa-127", "Pauli noise", *score(partial(WideDevice, backend), pub, ideal(*pub)))
