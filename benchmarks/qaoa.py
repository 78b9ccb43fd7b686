"""SpectralQAOA against qiskit-algorithms' QAOA, on the rough device at equal shots.

Each graph has five nodes, six edges and weights drawn from 0.2 to 1, and runs on a chip of its own.
The gap is the ideal energy at the angles found above that at the best angles, for γ up to π. The
chance of the best cut is given at those angles without noise, and among the device's samples. The
rivals start from QAOA's default, which is random, or from the guess that SpectralQAOA would make.
All figures are means over the graphs, but for the median gap. The solver's sampling was tuned on
the graphs and chips of seeds 100 to 107, which are not among these.
"""

import warnings
from itertools import combinations

import numpy as np
import scipy
from qiskit import generate_preset_pass_manager
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import QAOA
from qiskit_algorithms.optimizers import COBYLA, SPSA
from qiskit_algorithms.utils import algorithm_globals
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.common import header, row
from benchmarks.devices import FinishedJob, Meter
from benchmarks.rough import RoughDevice
from qiskit_spectral import SpectralEstimator
from qiskit_spectral.algorithms import SpectralQAOA
from qiskit_spectral.algorithms._cost import DiagonalCost
from qiskit_spectral.algorithms._layers import deepened, first_guess

NODES, EDGES, GRAPHS = 5, 6, 24
# For each number of layers: our shot budget for a call, and the energies that a rival may measure.
SETTINGS = {1: (100_000, 50), 2: (50_000, 100)}
SAMPLES = 4096


class DeviceSampler(BaseSamplerV2):
    """Bitstrings from a simulated device, which takes all products of Z from the same shots."""

    def __init__(self, device, shots):
        self.device, self.target, self.default_shots = device, device.target, shots
        self.jobs = self.shots = 0

    def run(self, pubs, *, shots=None):
        self.jobs += 1
        shots = shots or self.default_shots
        return FinishedJob(self._sample(SamplerPub.coerce(pub, shots)) for pub in pubs)

    def _read(self, circuit):
        """The qubit behind each bit."""
        steps = [step for step in circuit.data if step.name == "measure"]
        steps.sort(key=lambda step: circuit.find_bit(step.clbits[0]).index)
        return [circuit.find_bit(step.qubits[0]).index for step in steps]

    def _sample(self, pub):
        qubits, circuit = self._read(pub.circuit), pub.circuit.remove_final_measurements(False)
        states = np.arange(2 ** len(qubits))
        labels = [
            "".join("IZ"[q in read] for q in reversed(range(circuit.num_qubits)))
            for read in ({q for bit, q in enumerate(qubits) if mask >> bit & 1} for mask in states)
        ]
        points = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, 1, -1)
        job = self.device.run([(circuit, labels, points)], precision=pub.shots**-0.5)
        chances = job.result()[0].data.evs @ scipy.linalg.hadamard(len(states)) / len(states)
        counts = np.rint(chances * pub.shots).astype(int)
        outcomes = np.array([np.repeat(states, count) for count in counts], dtype=np.uint8)
        bits = BitArray(outcomes.reshape(*pub.shape, pub.shots, 1), len(qubits))
        self.shots += outcomes.size
        return SamplerPubResult(DataBin(meas=bits, shape=pub.shape))


class RivalSampler(DeviceSampler):
    """Puts the bits back in order. QAOA overlooks where its transpiler has moved the qubits."""

    def _read(self, circuit):
        return circuit.layout.final_index_layout()


def chances(diagonal, points):
    """The ideal chance of each bitstring, for each row of angles: every β, then every γ."""
    size = len(diagonal)
    hadamard = scipy.linalg.hadamard(size) / size**0.5
    mixer = np.log2(size) - 2.0 * np.bitwise_count(np.arange(size))
    state = np.full((len(points), size), size**-0.5, dtype=complex)
    for beta, gamma in zip(*np.split(points.T[..., None], 2), strict=True):
        state = (state * np.exp(-1j * gamma * diagonal)) @ hadamard
        state = (state * np.exp(-1j * beta * mixer)) @ hadamard
    return abs(state) ** 2


def energies(diagonal, points):
    return chances(diagonal, points) @ diagonal


def best_angles(diagonal, reps):
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (20_000, 2 * reps))
    found = [
        scipy.optimize.minimize(
            lambda x: energies(diagonal, x[None])[0], start, bounds=[(-np.pi, np.pi)] * 2 * reps
        )
        for start in points[np.argsort(energies(diagonal, points))[:20]]
    ]
    return min(found, key=lambda result: result.fun).x


def random_graph(seed):
    """The cost of a connected one."""
    rng, pairs = np.random.default_rng(seed), np.array(list(combinations(range(NODES), 2)))
    while True:
        edges = rng.choice(pairs, EDGES, replace=False)
        links = scipy.sparse.coo_array((np.ones(EDGES), edges.T), shape=(NODES, NODES))
        if scipy.sparse.csgraph.connected_components(links)[0] == 1:
            terms = [("ZZ", edge, rng.uniform(0.2, 1)) for edge in edges.tolist()]
            return SparsePauliOp.from_sparse_list(terms, NODES)


def good_start(cost, reps):
    guess = first_guess(DiagonalCost.of(cost))
    return deepened(guess, reps) if reps > 1 else guess


def ours(cost, reps, backend, seed):
    """The result, its jobs and its shots."""
    device = RoughDevice(backend, seed)
    meter, sampler = Meter(device), DeviceSampler(device, SAMPLES)
    estimator = SpectralEstimator(meter, SETTINGS[reps][0], seed)
    result = SpectralQAOA(estimator, sampler, reps, seed).compute_minimum_eigenvalue(cost)
    return result, len(meter.jobs) + sampler.jobs, meter.shots + sampler.shots


def rivals(cost, reps, backend, seed, shots):
    """The same for each rival, by name."""
    calls, guess = SETTINGS[reps][1], good_start(cost, reps)
    manager = generate_preset_pass_manager(2, backend, seed_transpiler=0)
    # No tolerance, so that COBYLA spends its shots. SPSA's steps are set, so that it wastes none.
    entries = {
        "COBYLA, random start": (COBYLA(calls, tol=1e-12), None),
        "COBYLA, good start": (COBYLA(calls, tol=1e-12, rhobeg=0.2), guess),
        "SPSA, good start": (SPSA(calls // 2 - 1, learning_rate=0.02, perturbation=0.1), guess),
    }
    for name, (optimizer, start) in entries.items():
        algorithm_globals.random_seed = seed
        sampler = RivalSampler(RoughDevice(backend, seed), shots // (calls + 1))
        solver = QAOA(sampler, optimizer, reps=reps, initial_point=start, transpiler=manager)
        yield name, (solver.compute_minimum_eigenvalue(cost), sampler.jobs, sampler.shots)


def race(reps, backend, seed):
    """Each contestant's gap, ideal and sampled chance of the best cut, jobs and shots."""
    cost = random_graph(seed)
    diagonal = cost.to_matrix().diagonal().real
    cuts = np.flatnonzero(np.isclose(diagonal, diagonal.min()))
    best, start = chances(diagonal, np.array([best_angles(diagonal, reps), good_start(cost, reps)]))
    with warnings.catch_warnings(action="ignore"):
        run = ours(cost, reps, backend, seed)
        runs = dict(rivals(cost, reps, backend, seed, run[-1])) | {"SpectralQAOA": run}
    scores = {
        name: ((ideal - best) @ diagonal, ideal[cuts].sum(), np.nan, np.nan, np.nan)
        for name, ideal in [("The best angles", best), ("The good start itself", start)]
    }
    for name, (result, jobs, shots) in runs.items():
        (ideal,) = chances(diagonal, result.optimal_point[None])
        sampled = sum(result.eigenstate.get(f"{cut:0{NODES}b}", 0) for cut in cuts)
        scores[name] = (ideal - best) @ diagonal, ideal[cuts].sum(), sampled, jobs, shots
    return scores


def ratio(first, second):
    """The ratio of two means over the same graphs, with its standard error."""
    value = first.mean() / second.mean()
    return f"{value:.2f} ± {scipy.stats.sem(first - value * second) / second.mean():.2f}"


def main():
    backend = FakeManilaV2()
    header(
        *("Layers", "Solver", "Gap", "Median gap", "Best cut, ideal", "Best cut, sampled"),
        *("Ours ÷ theirs", "Jobs", "Thousand shots"),
    )
    for reps in SETTINGS:
        races = [race(reps, backend, seed) for seed in range(GRAPHS)]
        ours_sampled = np.array([scores["SpectralQAOA"][2] for scores in races])
        for name in races[0]:
            scores = np.array([by_name[name] for by_name in races])
            gap, ideal, sampled, jobs, shots = scores.mean(axis=0)
            lead = (
                ratio(ours_sampled, scores[:, 2]) if name != "SpectralQAOA" and jobs > 0 else np.nan
            )
            row(reps, name, gap, np.median(scores[:, 0]), ideal, sampled, lead, jobs, shots / 1000)
