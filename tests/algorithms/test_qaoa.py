import pickle

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit.library import qaoa_ansatz
from qiskit.primitives import BackendSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from qiskit_algorithms import SamplingMinimumEigensolver
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import MinimumEigenOptimizer

from benchmarks.devices import Meter, Noise, SmallDevice
from benchmarks.qaoa import DeviceSampler, energies
from benchmarks.rough import RoughDevice
from qiskit_spectral import SpectralError, SpectralEstimator, SpectralWarning
from qiskit_spectral.algorithms import SpectralQAOA
from qiskit_spectral.algorithms._ansatz import LayeredAnsatz
from qiskit_spectral.algorithms._cost import DiagonalCost
from qiskit_spectral.algorithms._layers import deepened
from tests.helpers import exact

# No symmetry hides a wrong order of bits, and a line of qubits needs a swap for the triangle.
COST = SparsePauliOp(["IZZ", "ZZI", "ZIZ", "IIZ", "III"], [1, 2, -1, 1, 5])
LINE = GenericBackendV2(4, ["cx", "rz", "sx", "x"], coupling_map=[[3, 2], [2, 1], [1, 0]], seed=1)


def noiseless(**options):
    return SpectralEstimator(StatevectorEstimator(), **options)


def solve(cost=COST, estimator=None, sampler=None, aux=None, **options):
    sampler = sampler or StatevectorSampler(seed=0)
    solver = SpectralQAOA(estimator or noiseless(), sampler, seed=0, **options)
    return solver.compute_minimum_eigenvalue(cost, aux)


def energy(result, cost=COST):
    return exact(qaoa_ansatz(cost, len(result.optimal_point) // 2), cost, result.optimal_point)


def lowest(cost, reps):
    """Over a whole period of integer weights."""
    diagonal = cost.to_matrix().diagonal().real
    starts = np.random.default_rng(0).uniform(0, np.pi, (4000, 2 * reps))
    return min(
        scipy.optimize.minimize(lambda x: energies(diagonal, x[None])[0], start).fun
        for start in starts[np.argsort(energies(diagonal, starts))[:3]]
    )


def distance_from_ideal(result):
    ideal = Statevector(result.optimal_circuit.assign_parameters(result.optimal_point))
    return sum(abs(result.eigenstate.get(b, 0) - p) for b, p in ideal.probabilities_dict().items())


@pytest.mark.parametrize("unit", [1e-20, 1e-3, 1e12])
def test_one_layer_finds_the_global_minimum_and_samples_there(unit):
    result = solve(unit * COST)
    assert result.eigenvalue == pytest.approx(unit * lowest(COST, 1), rel=1e-6, abs=0)
    assert result.eigenvalue / unit == pytest.approx(
        exact(result.optimal_circuit, COST, result.optimal_point)
    )
    assert distance_from_ideal(result) < 0.1
    assert result.best_measurement == {
        "state": 0b101,
        "bitstring": "101",
        "value": pytest.approx(0, abs=1e-9 * unit),
        "probability": result.eigenstate["101"],
    }
    assert pickle.loads(pickle.dumps(result.eigenstate)) == result.eigenstate


def test_the_global_minimum_may_lie_at_large_angles():
    cost = SparsePauliOp(["IZ", "ZI"], [3, 1])
    result = solve(cost)
    assert result.eigenvalue == pytest.approx(lowest(cost, 1), abs=1e-6)


def test_added_layers_lower_the_energy_on_any_estimator():
    cost = SparsePauliOp(["IIZZ", "IZZI", "ZZII", "ZIIZ", "IZIZ"], [0.9, 0.6, 1.1, 0.7, 0.4])
    meter = Meter(SmallDevice(Noise(), 0), precision=1e-3)
    result = solve(cost, meter, reps=2)
    diagonal = cost.to_matrix().diagonal().real
    polished = scipy.optimize.minimize(
        lambda x: energies(diagonal, x[None])[0], result.optimal_point
    )
    assert energy(result, cost) < min(polished.fun + 0.1, solve(cost).eigenvalue - 0.3)
    assert result.eigenvalue == pytest.approx(energy(result, cost), abs=0.01)
    assert len(meter.jobs) == 2 * 4


def test_stages_stretch_a_schedule_over_more_layers():
    assert deepened(np.array([-4, -2, 1, 3]), 3) == pytest.approx([-4, -3, -2, 1, 2, 3])


def test_layers_that_the_device_cannot_bear_are_left_idle():
    result = solve(COST, SmallDevice(Noise(depolarising=0.3), 0), reps=2, maxiter=2)
    assert list(result.optimal_point != 0) == [True, False, True, False]


@pytest.mark.parametrize("route", ["from_backend", "wrapped", "own pass manager", "given"])
def test_a_noisy_device_with_routing(route):
    device, options = RoughDevice(LINE), {"shot_budget": 100_000, "seed": 0}
    manager = generate_preset_pass_manager(1, LINE, initial_layout=[3, 1, 2], seed_transpiler=0)
    if route == "from_backend":
        estimator = SpectralEstimator.from_backend(LINE, **options)
        sampler = BackendSamplerV2(backend=LINE, options={"seed_simulator": 0})
    else:
        inner_manager = manager if route == "own pass manager" else None
        estimator = SpectralEstimator(device, pass_manager=inner_manager, **options)
        sampler = DeviceSampler(device, 2000)
    result = solve(
        COST, estimator, sampler, ["IIZ"], pass_manager=manager if route == "given" else None
    )
    assert energy(result) < lowest(COST, 1) + 0.05
    assert abs(result.eigenvalue - energy(result)) < 4 * result.eigenvalue_std < 0.5
    assert distance_from_ideal(result) < 0.35
    assert result.best_measurement["bitstring"] == "101"
    spin = exact(result.optimal_circuit, "IIZ", result.optimal_point)
    assert result.aux_operators_evaluated[0][0] == pytest.approx(spin, abs=0.06)


def test_auxiliary_operators_need_not_be_diagonal():
    result = solve(aux={"x": SparsePauliOp("IXY"), "none": None, "zero": 0 * COST})
    means = {key: mean for key, (mean, _) in result.aux_operators_evaluated.items()}
    expected = exact(result.optimal_circuit, "IXY", result.optimal_point)
    assert means == pytest.approx({"x": float(expected), "none": 0, "zero": 0})


def test_minimum_eigen_optimizer_solves_a_constrained_program():
    program = QuadraticProgram()
    program.binary_var_list(3)
    program.maximize(linear=[3, 1, 2.5], quadratic={(0, 2): -4})
    program.linear_constraint([1, 1, 1], "==", 2)
    solver = SpectralQAOA(noiseless(), StatevectorSampler(seed=0))
    assert isinstance(solver, SamplingMinimumEigensolver)
    result = MinimumEigenOptimizer(solver).solve(program)
    assert (list(result.x), result.fval) == ([1, 1, 0], 4)
    assert sum(sample.probability for sample in result.raw_samples) == pytest.approx(1)


@pytest.mark.parametrize("constant", [0, 2.5])
def test_a_constant_cost_spends_nothing_on_the_estimator(constant):
    meter = Meter(StatevectorEstimator())
    result = solve(SparsePauliOp("II", constant), SpectralEstimator(meter), reps=2)
    assert (result.eigenvalue, result.best_measurement["value"]) == (constant, constant)
    assert not meter.jobs


@given(st.dictionaries(st.text("IZ", min_size=4, max_size=4), st.integers(-3, 3), min_size=1))
def test_any_cost_has_qiskits_circuit_and_its_own_cheapest_bitstring(terms):
    operator = SparsePauliOp.from_list(list(terms.items()))
    cost, diagonal = DiagonalCost.of(operator), operator.to_matrix().diagonal().real
    best = cost.best_of({f"{state:04b}": state for state in range(16)})
    assert best["state"] == np.flatnonzero(diagonal == diagonal.min())[-1]
    assert best["value"] == diagonal.min()
    if not cost.is_constant:
        ours, theirs = (
            Operator(circuit.assign_parameters([0.3, 0.7]))
            for circuit in (LayeredAnsatz.of(cost, None, None).circuit(1), qaoa_ansatz(operator))
        )
        assert ours.equiv(theirs)


def test_a_long_chain_runs_its_terms_in_two_layers():
    chain = SparsePauliOp.from_sparse_list([("ZZ", [q, q + 1], 1) for q in range(99)], 100)
    cost = DiagonalCost.of(chain)
    assert (
        LayeredAnsatz.of(cost, None, None).circuit(1).depth(lambda step: len(step.qubits) == 2) == 2
    )
    assert cost.best_of({"01" * 50: 0.1, "0" * 100: 0.9})["value"] == -99


@pytest.mark.filterwarnings("ignore:Mitigation is not expected")
def test_the_scale_of_the_cost_changes_nothing_on_a_noisy_device():
    def at_scale(unit):
        device = SmallDevice(Noise(depolarising=0.01), 0)
        estimator = SpectralEstimator(device, 10_000, 0, method="point")
        cost = {label: unit * weight.real for label, weight in COST.to_list()}
        result = solve(cost, estimator, aux=[SparsePauliOp("IIZ", unit)], maxiter=1)
        values = result.eigenvalue, result.eigenvalue_std, result.aux_operators_evaluated[0][0]
        return [*result.optimal_point * [1, unit], *np.divide(values, unit)]

    assert at_scale(3e-11) == pytest.approx(at_scale(1), rel=1e-9)


def test_a_small_objective_beside_a_large_penalty_decides_the_best_measurement():
    result = solve(SparsePauliOp(["ZZ", "IZ"], [1e9, 0.5]))
    assert result.best_measurement["bitstring"] == "01"
    assert result.best_measurement["value"] == -1e9 - 0.5


def test_a_domain_is_in_the_angles_of_the_users_cost():
    cost = SparsePauliOp("ZZ", 10)
    result = solve(cost, noiseless(domain={"γ[0]": (0, 0.05), "β[0]": (-1, 0)}, method="sparse"))
    assert result.optimal_point == pytest.approx([-np.pi / 8, 0.05], abs=1e-4)


@pytest.mark.parametrize(
    "cost",
    [
        SparsePauliOp(["IZZZ", "ZIZZ", "ZZIZ"], [1, -0.8, 1.2]),
        SparsePauliOp(["ZZZZ", "IZZZ", "IIZZ", "ZIII"], [0.9, 0.7, -1.1, 0.3]),
    ],
    ids=["cubic", "every order"],
)
def test_more_layers_never_end_above_fewer(cost):
    def energy_of(reps):
        device = Meter(SmallDevice(Noise(), 0), precision=0.01)
        return energy(solve(cost, device, reps=reps, maxiter=2), cost)

    one, two, three = map(energy_of, (1, 2, 3))
    assert three <= two + 1e-9
    assert two < one - 0.1


def test_an_assigned_option_of_qiskits_qaoa_is_not_ignored_in_silence():
    solver = SpectralQAOA(noiseless(), StatevectorSampler())
    solver.aggregation = 0.1
    with pytest.warns(SpectralWarning, match="aggregation"):
        solver.compute_minimum_eigenvalue("Z")


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"cost": SparsePauliOp("XZ")}, SpectralError, "diagonal"),
        ({"cost": SparsePauliOp("ZZ", 1j)}, ValueError, "Hermitian"),
        (
            {"cost": SparsePauliOp("Z" * 5), "sampler": BackendSamplerV2(backend=LINE)},
            SpectralError,
            "sampler's",
        ),
        ({"aux": ["ZZ"]}, SpectralError, "2 qubits"),
        ({"aux": COST}, TypeError, "list or a dict"),
        ({"cost": SparsePauliOp("ZZ", np.nan)}, SpectralError, "finite"),
        ({"mixer": SparsePauliOp("XX")}, SpectralError, "mixer has 2 qubits"),
        ({"mixer": SparsePauliOp("XXI", 1j)}, SpectralError, "Hermitian"),
        ({"mixer": Operator(np.triu(np.ones((8, 8))))}, SpectralError, "Hermitian"),
        ({"mixer": [1, 2]}, TypeError, "mixer must"),
        ({"initial_state": QuantumCircuit(2)}, SpectralError, "initial_state has 2 qubits"),
        ({"initial_state": QuantumCircuit(3).measure_all(False)}, SpectralError, "measures"),
        ({"initial_state": "000"}, TypeError, "initial_state must"),
        ({"reps": QuantumCircuit(3)}, TypeError, "initial_state="),
        ({"reps": 0}, SpectralError, "reps"),
        ({"maxiter": 1.5}, SpectralError, "maxiter"),
        ({"sampler": LINE}, TypeError, "BaseSamplerV2"),
    ],
)
def test_bad_input_is_refused_before_any_shot(options, error, cause):
    meter = Meter(StatevectorEstimator())
    with pytest.raises(error, match=cause):
        solve(estimator=SpectralEstimator(meter), **options)
    assert not meter.jobs
