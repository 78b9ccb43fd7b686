"""Inside the loops of qiskit-algorithms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQD, VQE, AdaptVQE
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import COBYLA, L_BFGS_B, SPSA
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_algorithms.utils import algorithm_globals
from scipy.optimize import minimize

from benchmarks.devices import Noise
from benchmarks.problems import RING, h2_uccsd, ising, qaoa
from qiskit_spectral import SpectralEstimator
from qiskit_spectral.algorithms import BlockOptimizer, LandscapeGradient
from tests.helpers import exact, noisy, run

HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [1, 0.5, 0.5])
LEVELS = np.linalg.eigvalsh(HAMILTONIAN.to_matrix())
ANSATZ = real_amplitudes(2, reps=1)
START = [0.3, -0.4, 0.5, 0.6]


@pytest.fixture
def estimator(primitive):
    algorithm_globals.random_seed = 1
    return primitive(noisy(), 400_000, seed=0, noise_scale=1)


@pytest.mark.parametrize("optimizer", [COBYLA(60), SPSA(60, learning_rate=0.4, perturbation=0.2)])
def test_vqe_with_auxiliary_operators(estimator, optimizer):
    vqe = VQE(estimator, ANSATZ, optimizer, initial_point=START)
    result = vqe.compute_minimum_eigenvalue(HAMILTONIAN, [SparsePauliOp("XX"), 0 * HAMILTONIAN])
    energy, parity = exact(ANSATZ, [HAMILTONIAN, "XX"], result.optimal_point)
    assert energy == pytest.approx(LEVELS[0], abs=0.2)
    assert result.eigenvalue == pytest.approx(energy, abs=0.04)
    assert [pair[0] for pair in result.aux_operators_evaluated] == pytest.approx(
        [parity, 0], abs=0.04
    )


def test_qaoa_as_vqe(primitive):
    cost = qaoa(RING)[1]
    estimator = primitive(device := noisy(), 200_000, seed=0)
    vqe = VQE(estimator, qaoa_ansatz(cost), COBYLA(30), initial_point=[-0.3, 0.3])
    assert vqe.compute_minimum_eigenvalue(cost).eigenvalue == pytest.approx(-2, abs=0.06)
    assert (len(device.jobs) <= 3) == (primitive is SpectralEstimator)


def test_vqd(estimator):
    fidelity = ComputeUncompute(StatevectorSampler(seed=1))
    vqd = VQD(estimator, fidelity, ANSATZ, COBYLA(50), k=2, betas=[3], initial_point=START)
    assert_allclose(vqd.compute_eigenvalues(HAMILTONIAN).eigenvalues.real, LEVELS[:2], atol=0.25)


def test_adapt_vqe(estimator):
    start = QuantumCircuit(2)
    start.x(0)
    pool = [SparsePauliOp(label) for label in ("YI", "IY", "YX")]
    solver = VQE(estimator, start, COBYLA(40))
    adapt = AdaptVQE(solver, operators=pool, initial_state=start, max_iterations=3)
    result = adapt.compute_minimum_eigenvalue(HAMILTONIAN)
    assert result.eigenvalue == pytest.approx(LEVELS[0], abs=0.12)


def test_parameter_shift_gradients(estimator):
    circuit, cost = qaoa(RING)
    ours, theirs = (
        ParamShiftEstimatorGradient(source).run([circuit], [cost], [[0.4, 0.9]]).result().gradients
        for source in (estimator, StatevectorEstimator())
    )
    assert_allclose(ours, theirs, atol=0.1)


def test_scipy_minimize(estimator):
    circuit, cost = qaoa(RING)
    result = minimize(lambda x: run(estimator, circuit, cost, x).data.evs, [-1, 1], method="cobyla")
    assert result.fun == pytest.approx(-2, abs=0.05)


def test_landscape_gradients_cost_no_shots():
    circuit, cost = qaoa(RING)
    estimator = SpectralEstimator(device := noisy(), 200_000, seed=0)
    gradient = LandscapeGradient(estimator)
    vqe = VQE(estimator, circuit, L_BFGS_B(), gradient=gradient, initial_point=[-1, 1])
    assert vqe.compute_minimum_eigenvalue(cost).eigenvalue == pytest.approx(-2, abs=0.05)
    (slope,) = (
        gradient.run([circuit], [cost], [[0, 0.5]], [circuit.parameters[:1]]).result().gradients
    )
    assert slope == pytest.approx([4 * np.sin(1)], abs=0.1)
    assert device.shots <= 200_000


@pytest.mark.parametrize("narrowed", [False, True])
def test_the_block_optimiser_is_exact_on_shared_parameters(narrowed):
    circuit, cost = qaoa(RING)
    optimizer = BlockOptimizer(circuit, cost if narrowed else None, sweeps=1)
    vqe = VQE(StatevectorEstimator(), circuit, optimizer, initial_point=[0, 0])
    assert vqe.compute_minimum_eigenvalue(cost).eigenvalue == pytest.approx(-2, abs=1e-9)


def test_the_block_optimiser_finds_h2s_ground_state():
    circuit, hamiltonian = h2_uccsd()
    estimator = SpectralEstimator(noisy(0, Noise()), 2_000_000, seed=0)
    optimizer = BlockOptimizer(circuit, hamiltonian, block_size=1)
    result = VQE(estimator, circuit, optimizer, initial_point=[0, 0, 0])
    best = result.compute_minimum_eigenvalue(hamiltonian).optimal_point
    assert exact(circuit, hamiltonian, best) == pytest.approx(-1.8573, abs=0.002)


def test_the_block_optimiser_keeps_to_bounds_and_never_climbs():
    circuit, hamiltonian = ising(2, 1)
    optimizer, start = BlockOptimizer(circuit, vectorized=False, sweeps=1), np.full(8, 0.5)
    result = optimizer.minimize(lambda x: exact(circuit, hamiltonian, x), start, None, [(0, 1)] * 8)
    assert np.all((result.x >= 0) & (result.x <= 1))
    assert result.fun < exact(circuit, hamiltonian, start)
