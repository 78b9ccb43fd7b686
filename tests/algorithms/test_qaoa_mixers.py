import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, QAOAAnsatz, XXPlusYYGate
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp, Statevector
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    SlsqpOptimizer,
    WarmStartQAOAFactory,
    WarmStartQAOAOptimizer,
)

from benchmarks.devices import Meter, Noise, SmallDevice
from qiskit_spectral import SpectralError, SpectralEstimator
from qiskit_spectral.algorithms import SpectralQAOA
from qiskit_spectral.algorithms._ansatz import LayeredAnsatz
from qiskit_spectral.algorithms._cost import DiagonalCost
from tests.algorithms.test_qaoa import COST, noiseless, solve
from tests.helpers import exact

XY = SparsePauliOp(["IXX", "IYY", "XXI", "YYI"])
A, B = Parameter("a"), Parameter("θ")

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def circuit_of(*steps):
    circuit = QuantumCircuit(3)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def state_of(circuit, point):
    return Statevector(circuit.assign_parameters(point))


@pytest.mark.parametrize(
    ("initial_state", "mixer"),
    [
        (circuit_of(("x", 0)), XY),
        (None, Pauli("XYI")),
        (None, SparsePauliOp(["III", "XII", "IYZ"], [3, 0.5, -2])),
        (None, SparseObservable.from_list([("+IX", 1), ("IXI", 0.5)])),
        (circuit_of(("h", 1)), Operator(XY)),
        (None, circuit_of(("rx", B, 0), ("ry", 2 * A, 1), ("cx", 0, 2))),
        (None, circuit_of(("h", 0))),
        (circuit_of(("ry", A, 0), ("ry", B, [1, 2])), None),
    ],
)
def test_the_circuit_is_that_of_qiskits_qaoa(initial_state, mixer):
    ansatz = LayeredAnsatz.of(DiagonalCost.of(COST), initial_state, mixer)
    theirs = QAOAAnsatz(COST, 2, initial_state, mixer).decompose().decompose("PauliEvolution")
    angles = ansatz.angles(np.random.default_rng(0).normal(size=theirs.num_parameters), 2)
    ours, point = ansatz.as_qiskit_names_it(angles)
    assert state_of(ours, point).equiv(state_of(theirs, point))
    assert state_of(ours, point).equiv(state_of(ansatz.circuit(2), angles.point))


@pytest.mark.parametrize(
    "mixer",
    [
        XY,
        1e-3 * XY,
        circuit_of(("append", XXPlusYYGate(A), [0, 1]), ("append", XXPlusYYGate(B), [1, 2])),
        circuit_of(
            (
                "append",
                circuit_of(
                    ("append", PauliEvolutionGate(XY[[0, 2, 1, 3]], A), [0, 1, 2])
                ).to_gate(),
                [0, 1, 2],
            )
        ),
    ],
    ids=["operator", "small operator", "two angles", "evolution gate"],
)
def test_an_xy_mixer_finds_the_best_one_hot_string_and_samples_no_other(mixer):
    # All ones would be cheaper than any one-hot string.
    prices = SparsePauliOp(["IIZ", "IZI", "ZII"], [0.3, 0.5, 0.9])
    device = SmallDevice(Noise(depolarising=0.005), 0)
    estimator = SpectralEstimator(device, 20_000, 0)
    result = solve(prices, estimator, initial_state=circuit_of(("x", 0)), mixer=mixer)
    assert all(bits.count("1") == 1 for bits in result.eigenstate)
    assert result.best_measurement["bitstring"] == "100"
    assert result.best_measurement["probability"] > 0.9
    assert abs(result.eigenvalue + 0.1) < 0.1


@given(st.permutations(range(6)))
def test_a_mixer_keeps_its_constraint_in_any_order_of_its_terms(order):
    hopping = XY + SparsePauliOp(["IXY", "IYX"], [0.7, -0.7])
    circuit = LayeredAnsatz.of(DiagonalCost.of(COST), circuit_of(("x", 1)), hopping[order]).circuit(
        1
    )
    assert state_of(circuit, [0.6, 0.3]).probabilities()[[1, 2, 4]].sum() == pytest.approx(1)


def test_warm_start_optimizer_shapes_the_circuit():
    program = QuadraticProgram()
    program.binary_var_list(3)
    program.minimize(linear=[-3, 1, -2.5], quadratic={(0, 0): 1, (0, 1): 0.5, (2, 2): 1})
    solver = SpectralQAOA(noiseless(), StatevectorSampler(seed=0), 1, 0)
    result = WarmStartQAOAOptimizer(SlsqpOptimizer(), True, solver, epsilon=0.1).solve(program)
    assert list(result.x) == [1, 0, 1]

    factory, relaxed, (cost, _) = WarmStartQAOAFactory(0.1), [0.9, 0.1, 0.9], program.to_ising()
    start, found = factory.create_initial_state(relaxed), result.min_eigen_solver_result
    theirs = QAOAAnsatz(cost, 1, start, factory.create_mixer(relaxed)).decompose()
    state = state_of(theirs, found.optimal_point)
    assert found.eigenvalue == pytest.approx(state.expectation_value(cost))
    assert found.eigenstate["101"] == pytest.approx(state.probabilities()[0b101], abs=0.03)
    assert found.eigenstate["101"] > 0.95


@pytest.mark.parametrize(("last", "angles"), [("id", 4), ("z", 2)])
def test_a_useless_layer_is_idle_or_left_out_if_its_mixer_cannot_idle(last, angles):
    mixer = circuit_of(("ry", A, 0), (last, 0))
    result = solve(SparsePauliOp("IIZ"), reps=2, mixer=mixer)
    assert (result.layers, len(result.optimal_point)) == (1, angles)
    assert exact(result.optimal_circuit, "IIZ", result.optimal_point) == pytest.approx(-1)


def test_the_parameters_of_an_initial_state_are_tuned():
    start = circuit_of(("ry", B, 0))
    device = Meter(SmallDevice(Noise(), 0), precision=0.01)
    result = solve(SparsePauliOp("IIZ"), device, initial_state=start, mixer=Pauli("XII"))
    assert np.cos(result.optimal_parameters[B]) < -0.99
    assert len(start) == 1


def test_a_mixer_without_a_finite_spectrum_is_refused():
    with pytest.raises(SpectralError, match="mixer has an angle that is not linear"):
        solve(mixer=circuit_of(("rx", A * A, 0)))


def test_a_state_from_initialize_is_taken():
    start = circuit_of(("initialize", np.array([0, 1, 1, 0, 1, 0, 0, 0]) / 3**0.5))
    result = solve(initial_state=start, mixer=XY)
    assert all(bits.count("1") == 1 for bits in result.eigenstate)
    assert result.eigenvalue < exact(start, COST, []) - 0.5
