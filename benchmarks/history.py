"""The history filter in 200 calls on 16 parameters: medians over three seeds.

The value error is the RMS over the last 100 calls. The last two columns give the ideal energy at
the optimiser's result, above the ground energy.
"""

import numpy as np
from qiskit_algorithms.optimizers import COBYLA, NFT, SPSA
from qiskit_algorithms.utils import algorithm_globals

from benchmarks.common import header, row, run
from benchmarks.devices import Noise, SmallDevice, ideal, rms
from benchmarks.problems import ising, random_points
from qiskit_spectral import CliffordDataRegression

NOISE = Noise(depolarising=0.02, relaxation=0.01, readout=(0.01, 0.03))
CIRCUIT, HAMILTONIAN = ising(4, 1)
OPTIMIZERS = {
    "COBYLA": COBYLA(200, tol=1e-12),
    "SPSA": SPSA(100, learning_rate=0.1, perturbation=0.2),
    "NFT": NFT(maxfev=200),
}


def optimise(optimizer, history, seed):
    algorithm_globals.random_seed = seed
    estimator = CliffordDataRegression(SmallDevice(NOISE, seed), 8_000, seed, history=history)
    points, values = [], []

    def energy(point):
        points.append(np.array(point))
        values.append(float(run(estimator, CIRCUIT, HAMILTONIAN, point).data.evs))
        return values[-1]

    best = optimizer.minimize(energy, random_points(CIRCUIT, 1, seed)[0]).x
    gap = ideal(CIRCUIT, HAMILTONIAN, best) - np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]
    return rms(values[-100:] - ideal(CIRCUIT, HAMILTONIAN, points[-100:])), gap


def main():
    header("Optimiser", "Value error, off", "on", "Above the ground energy, off", "on")
    for name, optimizer in OPTIMIZERS.items():
        runs = [[optimise(optimizer, on, seed) for seed in range(3)] for on in (False, True)]
        row(name, *np.median(runs, axis=1).T.ravel())
