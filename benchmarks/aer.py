"""As ``accuracy``, on Aer's fake backends, through ``from_backend``'s simulator."""

from functools import partial

from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from benchmarks import accuracy
from benchmarks.accuracy import COLUMNS, Task, score
from benchmarks.common import header, row
from benchmarks.problems import PAPER_EDGES, qaoa
from qiskit_spectral import SpectralEstimator

TASKS = {
    "h2": accuracy.TASKS["h2"],
    "su2-40": accuracy.TASKS["su2-40"],
    "paper-qaoa-p1": Task(lambda: qaoa(PAPER_EDGES), FakeGuadalupeV2),
    "paper-qaoa-p2-slice": Task(lambda: qaoa(PAPER_EDGES, 2, held_layers=1), FakeGuadalupeV2),
    "paper-qaoa-p2": Task(lambda: qaoa(PAPER_EDGES, 2), FakeGuadalupeV2),
}


def simulator(backend, seed):
    return SpectralEstimator.from_backend(backend, seed=seed).inner


def main():
    header(*COLUMNS)
    for name, task in TASKS.items():
        backend, pub, truth = task.prepare()
        row(name, backend.name, *score(partial(simulator, backend), pub, truth))
