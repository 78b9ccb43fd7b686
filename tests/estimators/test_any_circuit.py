"""What can be mitigated is, and the rest goes to the inner estimator with a warning."""

from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate, RYGate
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from benchmarks.devices import Meter
from qiskit_spectral import SpectralError, SpectralEstimator, SpectralWarning
from qiskit_spectral.circuits._classical import without_final_measurements
from tests.helpers import exact, noisy, run

T = Parameter("t")
BACKEND = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], control_flow=True, seed=0)


class MatrixOnly(Gate):
    def __init__(self, angle):
        super().__init__("tilt", 1, [])
        self.angle = angle

    def __array__(self, dtype=None, copy=None):
        return RYGate(self.angle).to_matrix()


class Stretched(Gate):
    """Has a matrix once it is bound, and a state that its parameters do not show."""

    def __init__(self, angle, factor):
        super().__init__("stretched", 1, [angle])
        self.factor = factor

    def __array__(self, dtype=None, copy=None):
        return RYGate(self.factor * float(self.params[0])).to_matrix()


def built(*steps, width=1):
    circuit = QuantumCircuit(width, 1)
    for step in steps:
        step(circuit)
    return circuit


def turn(circuit):
    circuit.ry(T, 0)


def measure(circuit):
    circuit.measure(0, 0)


def boxed(*steps):
    def add(circuit):
        with circuit.box():
            for step in steps:
                step(circuit)

    return add


def looped(circuit):
    with circuit.for_loop(range(3)) as index:
        circuit.ry(index * T, 0)


def left_early(circuit):
    with circuit.for_loop(range(3)):
        circuit.ry(T, 0)
        circuit.break_loop()


def corrected(on):
    """Flip the qubit if it was measured as ``on``."""

    def add(circuit):
        circuit.measure(0, 0)
        with circuit.if_test((0, on)):
            circuit.x(0)

    return add


def through_a_variable(circuit):
    circuit.measure(0, 0)
    flag = circuit.add_var("flag", circuit.cregs[0])
    with circuit.if_test(expr.equal(flag, 1)):
        circuit.x(1)


@contextmanager
def passed_through(cause):
    with pytest.warns(SpectralWarning, match=f"Not mitigated.*{cause}"):
        yield


PREPARED = built(lambda c: c.initialize([0.6, 0.8], 0), turn)
SCHEDULED = transpile(built(turn, measure), BACKEND, initial_layout=[0], scheduling_method="asap")
# Each with the angle whose cosine Z is at t = 0.5.
UNITARY = {
    "initialize": (PREPARED, 0.5 + 2 * np.arccos(0.6)),
    "transpiled initialize": (transpile(PREPARED, BACKEND, initial_layout=[0]), 2.35459),
    "first reset": (built(lambda c: (c.barrier(), c.reset(0), c.reset(0)), turn), 0.5),
    "delay after readout": (built(turn, measure, lambda c: c.delay(100, 0)), 0.5),
    "barrier, then delay": (
        built(turn, measure, lambda c: (c.barrier(), c.delay(9)), width=2),
        0.5,
    ),
    "measured twice": (built(turn, measure, measure), 0.5),
    "scheduled": (SCHEDULED, 0.5),
    "boxes": (built(boxed(turn, boxed(turn)), boxed(measure)), 1.0),
    "loop": (built(looped), 1.5),
    "matrix": (built(turn, lambda c: c.append(MatrixOnly(0.2), [0])), 0.7),
    "bound Hamiltonian": (built(lambda c: c.append(HamiltonianGate([[0, 1], [1, 0]], 1), [0])), 2),
    "stretch": (built(turn, lambda c: c.delay(c.add_stretch("s"), 0)), 0.5),
}


@pytest.mark.parametrize("name", UNITARY)
def test_a_circuit_that_is_unitary_in_effect_is_mitigated(primitive, name):
    circuit, angle = UNITARY[name]
    before, label = circuit.copy(), "Z".rjust(circuit.num_qubits, "I")
    result = run(primitive(StatevectorEstimator()), circuit, label, [0.5] * circuit.num_parameters)
    assert result.data.evs == pytest.approx(np.cos(angle), abs=1e-5)
    assert result.metadata["method"] != "unmitigated"
    assert circuit == before


def test_boxes_and_loops_are_told_apart_by_their_bodies(primitive):
    estimator = primitive(StatevectorEstimator())
    for count in (1, 2):
        value = run(estimator, built(boxed(*[turn] * count)), "Z", [0.5]).data.evs
        assert value == pytest.approx(np.cos(0.5 * count))


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda c: c.append(HamiltonianGate([[1, 1], [1, -1]], T), [0]), "'hamiltonian'"),
        (lambda c: c.append(PauliEvolutionGate(SparsePauliOp(["X", "Z"]), T), [0]), "commute"),
        (lambda c: (turn(c), c.delay(Parameter("wait"), 0, "us")), "delay"),
    ],
)
def test_what_has_no_rotations_gets_the_inner_estimators_values(primitive, step, cause):
    step(circuit := QuantumCircuit(1))
    observables = [[SparsePauliOp(["Z", "X", "I"], [2, -1, 3])], ["Y"], ["I"]]
    pub = circuit, observables, np.outer([0.5, 1], np.ones(circuit.num_parameters))
    with passed_through(cause):
        result = run(primitive(StatevectorEstimator()), *pub)
    assert_allclose(result.data.evs, exact(*pub), atol=1e-9)
    assert result.metadata["method"] == "unmitigated"
    assert cause in result.metadata["reason"]


def test_an_evolution_passes_through_even_if_a_method_is_named():
    circuit = QuantumCircuit(1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["X", "Z"]), T), [0])
    with passed_through("commute"):
        result = run(SpectralEstimator(StatevectorEstimator(), method="grid"), circuit, "Z", [1])
    assert result.data.evs == pytest.approx(exact(circuit, "Z", [1]), abs=1e-9)


DYNAMIC = {
    "'measure'": (built(turn, measure, turn), np.cos(0.5) ** 2),
    "'reset'": (built(turn, lambda c: c.reset(0), turn, measure), np.cos(0.5)),
    "'for_loop'": (built(left_early), np.cos(0.5)),
    "'kraus'": (
        built(turn, lambda c: c.append(amplitude_damping_error(1).to_instruction(), [0])),
        1,
    ),
}


@pytest.mark.parametrize("cause", DYNAMIC)
def test_a_dynamic_circuit_is_passed_through_within_the_budget(primitive, cause):
    circuit, expected = DYNAMIC[cause]
    device = Meter(BackendEstimatorV2(backend=AerSimulator(seed_simulator=1)))
    with passed_through(cause):
        result = run(primitive(device, 2000), circuit, "Z", [0.5])
    assert result.data.evs == pytest.approx(expected, abs=3 * result.data.stds + 1e-9)
    assert result.metadata["shots"] == device.shots == 2000


def test_a_measurement_that_steers_another_qubit_is_not_final(primitive):
    circuit = built(turn, measure, width=2)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    device = BackendEstimatorV2(backend=AerSimulator(seed_simulator=1))
    with passed_through("'measure'"):
        assert run(primitive(device), circuit, "ZI", [2]).data.evs == pytest.approx(
            np.cos(2), abs=0.06
        )


def test_a_measurement_that_a_variable_reads_is_not_final():
    circuit = built(through_a_variable, width=2)
    assert without_final_measurements(circuit) == circuit


def test_a_passed_through_circuit_is_transpiled_and_never_stale(primitive):
    manager = generate_preset_pass_manager(1, BACKEND, initial_layout=[2])
    estimator = primitive(device := Meter(AerEstimator()), pass_manager=manager)
    for on, expected in ((1, 1), (0, -1)):
        circuit = built(turn, corrected(on))
        with passed_through("'measure'"):
            assert run(estimator, circuit, "Z", [0.5]).data.evs == pytest.approx(expected)
    assert set(device.jobs[0][0].circuit.count_ops()) <= set(BACKEND.operation_names)


def test_gates_that_look_alike_keep_their_own_values(primitive):
    estimator = primitive(StatevectorEstimator())
    for factor in (1, 2):
        fixed = built(lambda c, factor=factor: c.append(MatrixOnly(factor), [0]))
        assert run(estimator, fixed, "Z").data.evs == pytest.approx(np.cos(factor))
        free = built(lambda c, factor=factor: c.append(Stretched(T, factor), [0]))
        with passed_through("'stretched'"):
            assert run(estimator, free, "Z", [1]).data.evs == pytest.approx(np.cos(factor))


def test_one_obstructed_pub_leaves_the_others_mitigated(primitive):
    pubs = [(built(turn, corrected(1)), "Z", [0.5]), (built(turn), "Z", [0.5])]
    estimator = primitive(AerEstimator())
    with passed_through("'measure'"):
        results = estimator.run(pubs).result()
    assert [own.metadata["method"] == "unmitigated" for own in results] == [True, False]
    assert "unmitigated" in repr(estimator.plan(pubs))


@pytest.mark.parametrize("named", [{"method": "grid"}, {"method": "point"}, {"preset": "paper"}])
def test_a_named_method_is_refused_and_never_replaced(named):
    with pytest.raises(SpectralError, match=r"'measure'.*name no method"):
        SpectralEstimator(device := noisy(), **named).run([(built(turn, measure, turn), "Z", [1])])
    assert not device.jobs


def test_a_dynamic_circuit_has_no_landscape():
    with pytest.raises(SpectralError, match="'measure'"):
        SpectralEstimator(noisy()).landscape(built(turn, measure, turn), "Z")
