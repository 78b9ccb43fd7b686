"""Mitigated over raw RMS error, over ten seeds. In brackets: the runs that warned."""

from functools import partial

from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.common import header, raw_values, row, run
from benchmarks.devices import Noise, SmallDevice, ideal, rms
from benchmarks.problems import RING, ising, qaoa, random_points, transpiled
from benchmarks.rough import FIXED_COUPLERS, SMOOTH, RoughDevice
from qiskit_spectral import SpectralEstimator

NOISES = {
    "none": Noise(),
    "depolarising 0.1%": Noise(depolarising=0.001),
    "depolarising 3%": Noise(depolarising=0.03),
    "depolarising 20%": Noise(depolarising=0.2),
    "depolarising 50%": Noise(depolarising=0.5),
    "relaxation 5%": Noise(relaxation=0.05),
    "readout 2%, 10%": Noise(readout=(0.02, 0.1)),
    "coherent 0.1 rad": Noise(coherent=0.1),
    "angle-dependent 5%": Noise(wobble=0.05),
}
PROBLEMS = {"QAOA": qaoa(RING), "SU2": ising(4, 2)}
BUDGETS = (10_000, 300_000)
# Fewer could not tell a ratio of 1.1 from chance.
SEEDS = range(100, 110)


def error_ratio(problem, make_device, budget):
    points = random_points(problem[0], 20)
    truth, raw, results = ideal(*problem, points), [], []
    for seed in SEEDS:
        raw.append(raw_values(make_device(seed), *problem, points, budget) - truth)
        results.append(run(SpectralEstimator(make_device(seed), budget, seed), *problem, points))
    ratio = rms([result.data.evs - truth for result in results]) / rms(raw)
    warned = sum(bool(result.metadata["warnings"]) for result in results)
    return f"{ratio:.2f} ({warned})" if warned else f"{ratio:.2f}"


def error_ratios(problems, make_device):
    return (error_ratio(problem, make_device, budget) for problem in problems for budget in BUDGETS)


def main():
    header("Noise", *(f"{name}, {budget:,} shots" for name in PROBLEMS for budget in BUDGETS))
    for name, noise in NOISES.items():
        row(name, *error_ratios(PROBLEMS.values(), partial(SmallDevice, noise)))
    backend = FakeManilaV2()
    isa = [transpiled(problem, backend) for problem in PROBLEMS.values()]
    for name, faults in (("smooth device", SMOOTH), ("rough device", FIXED_COUPLERS)):
        row(name, *error_ratios(isa, partial(RoughDevice, backend, faults=faults)))
