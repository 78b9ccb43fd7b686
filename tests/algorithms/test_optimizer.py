import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE

from benchmarks.devices import ideal
from benchmarks.problems import RING, h2_uccsd, qaoa
from qiskit_spectral import SpectralError, SpectralEstimator
from qiskit_spectral.algorithms import SpectralOptimizer, _prior
from qiskit_spectral.algorithms._prior import EnergyPrior
from qiskit_spectral.visualization import plot_convergence
from tests.helpers import exact, noisy, problems, rotation

ANSATZ = real_amplitudes(2, reps=1)
OPERATOR = SparsePauliOp(["ZZ", "XI", "IX", "IZ"], [1, 0.5, 0.5, 0.3])
LOWEST, *_, HIGHEST = np.linalg.eigvalsh(OPERATOR.to_matrix())
START = [0.3, 0.5, 0.7, 0.9]


def energy(points):
    return ideal(ANSATZ, OPERATOR, points)


def optimizer(maxiter=6, seed=0, **options):
    return SpectralOptimizer(ANSATZ, OPERATOR, maxiter, seed, **options)


@settings(max_examples=settings().max_examples // 3)
@given(problems(max_gates=4))
def test_the_listed_products_span_the_energy(problem):
    prior = EnergyPrior.of(*problem)
    points = np.random.default_rng(0).uniform(-7, 7, (150, 2))
    values = exact(*problem, points)
    if prior.products and prior.shares[-1] > 1 - 1e-9:
        (design,) = prior.kernels[-1].features(points[:, prior.columns] * prior.scales)
        span = scipy.linalg.orth(np.column_stack([design, np.ones(150)]))
        assert_allclose(span @ (values @ span), values, atol=1e-8)
    idle = ~np.isin([0, 1], prior.columns)
    assert_allclose(exact(*problem, points[:3] + idle), values[:3], atol=1e-9)


@pytest.mark.parametrize("listed", [True, False])
def test_vqe_on_a_bare_estimator_finds_the_ground_state(listed, monkeypatch):
    monkeypatch.setattr(_prior, "MAX_PRODUCTS", 1000 * listed)
    vqe = VQE(StatevectorEstimator(), ANSATZ, optimizer(10), initial_point=START)
    result = vqe.compute_minimum_eigenvalue(OPERATOR)
    assert result.eigenvalue == pytest.approx(LOWEST, abs=1e-3)
    assert result.eigenvalue == pytest.approx(energy(result.optimal_point), abs=1e-9)


def test_vqe_on_a_mitigated_device_with_a_layout():
    manager = generate_preset_pass_manager(
        1, basis_gates=["rz", "sx", "cx"], coupling_map=[[0, 1], [1, 0]], initial_layout=[1, 0]
    )
    isa, device = manager.run(ANSATZ), noisy()
    estimator = SpectralEstimator(device, shot_budget=60_000, seed=0, method="point")
    vqe = VQE(estimator, isa, SpectralOptimizer(isa, OPERATOR, 5, seed=0), initial_point=START)
    result = vqe.compute_minimum_eigenvalue(OPERATOR)
    assert energy(result.optimal_point) < LOWEST + 0.03
    assert result.eigenvalue == pytest.approx(energy(result.optimal_point), abs=0.08)
    assert len(device.jobs) <= 12


def test_the_function_decides_the_result_and_the_observable_does_not():
    result = optimizer().minimize(lambda points: -energy(points), START)
    assert result.fun == pytest.approx(-HIGHEST, abs=1e-2)


def test_shared_parameters():
    circuit, cut = qaoa([*RING, (0, 2)], weights=[1, 1, 0.7, 1, np.sqrt(2)])
    expected = scipy.optimize.minimize(lambda x: float(ideal(circuit, cut, x)), [0.4, -0.3])
    result = SpectralOptimizer(circuit, cut, 5, seed=0).minimize(
        lambda points: ideal(circuit, cut, points), [0.4, -0.3]
    )
    assert result.fun < expected.fun + 1e-3


def test_rotations_that_add_up_to_one_high_frequency():
    circuit, hamiltonian = h2_uccsd()
    circuit = transpile(circuit, basis_gates=["rz", "sx", "x", "cx"], optimization_level=0)
    result = SpectralOptimizer(circuit, hamiltonian, 4, seed=0).minimize(
        lambda points: ideal(circuit, hamiltonian, points), [0, 0, 0]
    )
    assert result.fun == pytest.approx(np.linalg.eigvalsh(hamiltonian.to_matrix())[0], abs=0.01)


def test_the_reported_energy_is_not_biased_low():
    circuit, misreports = rotation(), []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        result = SpectralOptimizer(circuit, "ZI", 2, seed, batch_size=4).minimize(
            lambda points, rng=rng: rng.normal(0, 1, len(points)), [1.0]
        )
        misreports.append(result.fun)
    assert abs(np.mean(misreports)) < 2.5 * 0.5 / 30**0.5


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e4, 0), (1, -500)])
def test_units_and_offsets_do_not_matter(scale, offset):
    result = optimizer(8).minimize(lambda points: scale * energy(points) + offset, START)
    assert energy(result.x) == pytest.approx(LOWEST, abs=1e-2)


def test_a_round_is_one_call_and_the_callback_sees_it():
    batches, rounds = [], []

    def cost(points):
        batches.append(points)
        return energy(points)

    result = optimizer(3, callback=rounds.append).minimize(cost, START)
    assert (len(batches), result.nit, result.nfev) == (4, 3, sum(map(len, batches)))
    assert_allclose([finished.points for finished in rounds], batches[:3])
    assert_allclose(
        [finished.x for finished in rounds], [START, rounds[0].next_x, rounds[1].next_x]
    )
    assert_allclose(rounds[-1].next_x, result.x)
    assert_allclose(optimizer(3).minimize(energy, START).x, result.x)

    panel = plot_convergence(result, reference=LOWEST).axes[0]
    assert_allclose(panel.lines[0].get_ydata().astype(float), [finished.fun for finished in rounds])
    with pytest.raises(SpectralError, match="no rounds"):
        plot_convergence(3.0)


def test_the_callback_can_stop_it():
    def stop(_):
        raise StopIteration

    result = optimizer(callback=stop).minimize(energy, START)
    assert result.nit == 1
    assert result.fun == pytest.approx(energy(result.x))


def test_no_point_leaves_the_bounds():
    bounds = [(0, 1), (None, 0.4), (0.7, 0.7), (0, None)]
    result = optimizer(8).minimize(energy, START, bounds=bounds)
    points = np.vstack([result.x, *(finished.points for finished in result.rounds)])
    assert (points >= [0, -np.inf, 0.7, 0]).all()
    assert (points <= [1, 0.4, 0.7, np.inf]).all()
    polished = scipy.optimize.minimize(lambda x: float(energy(x)), result.x, bounds=bounds)
    assert result.fun == pytest.approx(polished.fun, abs=1e-2)


def test_a_function_of_one_point_with_no_observable():
    solver = SpectralOptimizer(rotation(), None, 3, seed=0, vectorized=False)
    assert solver.minimize(lambda x: np.sin(x[0]), [0.0]).x == pytest.approx(-np.pi / 2, abs=1e-3)


@pytest.mark.parametrize(("observable", "value"), [("II", 1.0), ("ZI", 0.0), ("ZI", 2.5)])
def test_a_flat_function_gives_its_value(observable, value):
    solver = SpectralOptimizer(rotation(), observable, 3, seed=0)
    result = solver.minimize(lambda points: np.full(len(points), value), [0.4])
    assert result.fun == value
    assert np.isfinite(result.x).all()


def nonlinear():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("t").exp(), 0)
    return circuit


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: optimizer(0), "maxiter"),
        (lambda: optimizer(batch_size=1), "batch_size"),
        (lambda: SpectralOptimizer(ANSATZ, "ZZZ"), "3"),
        (lambda: SpectralOptimizer(nonlinear(), "Z"), "not linear"),
        (lambda: optimizer().minimize(energy, [0, 0]), "4 initial parameters"),
        (lambda: optimizer().minimize(energy, START, bounds=[(1, 0)] * 4), "bounds"),
        (lambda: optimizer().minimize(np.sum, START), "vectorized=False"),
        (lambda: optimizer().minimize(lambda x: np.nan * x[:, 0], START), "NaN"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(SpectralError, match=cause):
        call()
