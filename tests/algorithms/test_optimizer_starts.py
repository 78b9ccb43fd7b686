"""Awkward starts, and ansatzes that the solver changes."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import EvolvedOperatorAnsatz, RealAmplitudes, real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE, AdaptVQE

from benchmarks.devices import ideal
from qiskit_spectral import SpectralError
from qiskit_spectral.algorithms import BlockOptimizer, SpectralOptimizer
from tests.helpers import problems

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

SPINS = SparsePauliOp(["ZI", "IZ"])
CHAIN = SparsePauliOp(["ZII", "IZI", "IIZ", "XXI", "IXX"], [1, 0.8, 0.6, 0.5, 0.4])
POOL = [SparsePauliOp(label) for label in ("XYI", "IXY", "YIX")]


def spectral(ansatz, observable):
    return SpectralOptimizer(ansatz, observable, 4, seed=1)


def product_state(width):
    circuit = QuantumCircuit(width)
    for qubit, angle in enumerate(ParameterVector("t", width)):
        circuit.ry(angle, qubit)
    return circuit


def test_vqe_leaves_the_maximum_at_all_zeros():
    ansatz = real_amplitudes(2, reps=1)
    vqe = VQE(StatevectorEstimator(), ansatz, spectral(ansatz, SPINS), initial_point=np.zeros(4))
    assert vqe.compute_minimum_eigenvalue(SPINS).eigenvalue < -1.99


@pytest.mark.parametrize("width", [2, 5])
def test_it_leaves_a_saddle_that_is_flat_along_every_axis(width):
    optimizer = SpectralOptimizer(product_state(width), "X" * width, 6, seed=0)
    result = optimizer.minimize(lambda x: np.sin(x).prod(axis=1), np.zeros(width))
    assert result.fun < -0.99


@pytest.mark.parametrize("low", [0, -0.5], ids=["no slope", "a slope out of the bounds"])
def test_it_leaves_a_corner(low):
    optimizer = spectral(product_state(2), SPINS)
    result = optimizer.minimize(lambda x: np.cos(x).sum(axis=1), [low] * 2, bounds=[(low, 3)] * 2)
    assert result.x == pytest.approx([3, 3], abs=1e-3)


@settings(max_examples=settings().max_examples // 3)
@given(problems(max_gates=4), st.integers(1, 3), st.sampled_from([1, 7.3]))
def test_exact_values_never_end_above_one_that_was_measured(problem, rounds, speed):
    """At a speed above 1 the function has frequencies that the model lacks."""
    result = SpectralOptimizer(*problem, rounds, seed=0).minimize(
        lambda points: ideal(*problem, speed * points), [0, 0]
    )
    assert all(result.fun <= finished.values.min() + 1e-9 for finished in result.rounds)
    assert result.fun == pytest.approx(ideal(*problem, speed * result.x), abs=1e-9)


def test_a_noisy_run_returns_to_a_dip_that_the_model_cannot_hold():
    rng = np.random.default_rng(0)

    def cost(points):
        return rng.normal(np.cos(points).sum(axis=1) - 9 * (points == 1).all(axis=1), 0.02)

    result = SpectralOptimizer(product_state(2), SPINS, 8, seed=0).minimize(cost, [1, 1])
    assert list(result.x) == [1, 1]
    assert result.fun == pytest.approx(2 * np.cos(1) - 9, abs=0.1)


@pytest.mark.parametrize("make", [spectral, BlockOptimizer])
class TestBothOptimizers:
    @pytest.fixture
    def flipped(self):
        circuit = QuantumCircuit(3)
        circuit.x(range(3))
        return circuit

    def test_adapt_vqe_grows_the_ansatz(self, make, flipped):
        ansatz = EvolvedOperatorAnsatz(POOL, initial_state=flipped, flatten=True)
        vqe = VQE(StatevectorEstimator(), ansatz, make(ansatz, CHAIN))
        result = AdaptVQE(vqe, max_iterations=3).compute_minimum_eigenvalue(CHAIN)
        assert result.eigenvalue == pytest.approx(np.linalg.eigvalsh(CHAIN)[0], abs=2e-3)

    def test_adapt_vqe_builds_its_own_circuits(self, make, flipped):
        vqe = VQE(StatevectorEstimator(), flipped, make(lambda: vqe.ansatz, CHAIN))
        solver = AdaptVQE(vqe, max_iterations=3, operators=POOL, initial_state=flipped)
        result = solver.compute_minimum_eigenvalue(CHAIN)
        assert result.eigenvalue == pytest.approx(np.linalg.eigvalsh(CHAIN)[0], abs=2e-3)

    def test_a_circuit_that_cannot_be_followed_names_the_fix(self, make, flipped):
        vqe = VQE(StatevectorEstimator(), flipped, make(flipped, CHAIN))
        with pytest.raises(SpectralError, match=r"lambda: vqe\.ansatz"):
            AdaptVQE(vqe, operators=POOL, initial_state=flipped).compute_minimum_eigenvalue(CHAIN)

    @pytest.mark.parametrize(("width", "observable"), [(None, SPINS), (3, SPINS), (None, None)])
    def test_vqe_sets_the_width(self, make, width, observable):
        ansatz = RealAmplitudes(width, reps=1)
        vqe = VQE(StatevectorEstimator(), ansatz, make(ansatz, observable), initial_point=[1] * 4)
        assert vqe.compute_minimum_eigenvalue(SPINS).eigenvalue < -1.99

    @pytest.mark.parametrize("change", ["measure", "bind"])
    def test_the_circuit_may_be_measured_or_bound_in_place(self, make, change):
        optimizer = make(circuit := product_state(2), SPINS)
        circuit.measure_all() if change == "measure" else circuit.assign_parameters([0, 0], True)
        assert optimizer.minimize(lambda x: np.cos(x).sum(axis=-1), [1, 2]).fun < -1.99

    @pytest.mark.parametrize(("high", "best"), [(2, [2, 2]), ([1, 2.5], [1, 2.5])])
    def test_scipy_bounds(self, make, high, best):
        result = make(product_state(2), SPINS).minimize(
            lambda x: np.cos(x).sum(axis=-1), [0.5, 0.5], bounds=scipy.optimize.Bounds(0, high)
        )
        assert result.x == pytest.approx(best, abs=1e-4)

    @pytest.mark.parametrize("bounds", [scipy.optimize.Bounds([0] * 3, 1), [(0, 1), (0,)], "ab"])
    def test_bad_bounds_are_refused_before_a_call(self, make, bounds):
        with pytest.raises(SpectralError, match="2 bounds"):
            make(product_state(2), SPINS).minimize(pytest.fail, [0, 0], bounds=bounds)
