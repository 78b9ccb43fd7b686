"""Native gate sets: a transpiled circuit keeps its own gates, or is passed through."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter, ParameterVector
from qiskit.circuit.library import RGate, RXGate, RXXGate, RZZGate, get_standard_gate_name_mapping
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from benchmarks.devices import rms
from benchmarks.problems import qaoa, random_points
from qiskit_spectral import CliffordDataRegression, SpectralWarning, frequency_support
from tests.helpers import exact, run

TURN = 2 * np.pi
PROBLEM = qaoa([(0, 1), (1, 2)])[0], SparsePauliOp(["IZZ", "XIY", "YZI"], [1, 0.5, -0.5])


def trapped_ion_gate(name, width, matrix):
    """A class in the style of a vendor's: angles in turns, a matrix and no definition."""

    class Native(Gate):
        def __init__(self, *turns):
            super().__init__(name, width, list(turns))

        def __array__(self, dtype=None, copy=None):
            return Operator(matrix(*(TURN * float(own) for own in self.params))).data

    return Native


def _ms(first, second, angle=np.pi / 2):
    axes = [Operator(RGate(np.pi, phase)).data * 1j for phase in (first, second)]
    return np.cos(angle / 2) * np.eye(4) - 1j * np.sin(angle / 2) * np.kron(*axes)


GPI = trapped_ion_gate("gpi", 1, lambda phase: RGate(np.pi, phase))
GPI2 = trapped_ion_gate("gpi2", 1, lambda phase: RGate(np.pi / 2, phase))
MS = trapped_ion_gate("ms", 2, _ms)
ZZ = trapped_ion_gate("zz", 2, RZZGate)
STANDARD = get_standard_gate_name_mapping()


def standard(*names):
    return [STANDARD[name] for name in names]


def free(kind, count):
    return kind(*ParameterVector("angle", count))


GATE_SETS = [
    standard("r", "cz"),
    standard("r", "iswap"),
    standard("r", "rz", "rxx"),
    standard("u1", "u2", "u3", "cx"),
    [free(GPI, 1), free(GPI2, 1), free(MS, 3)],
    [free(GPI, 1), free(GPI2, 1), free(MS, 2)],
    [free(GPI, 1), free(GPI2, 1), free(ZZ, 1)],
]


def target_of(gates):
    target = Target(num_qubits=3)
    pairs = [(0, 1), (1, 0), (1, 2), (2, 1)]
    for gate in gates:
        places = pairs if gate.num_qubits == 2 else [(0,), (1,), (2,)]
        target.add_instruction(gate, dict.fromkeys(places))
    return target


class Strict(BaseEstimatorV2):
    """Fails on any gate, qubits or angle that its target lacks."""

    def __init__(self, target, shown=True):
        self._checked, self.target, self.circuits = target, target if shown else None, []

    def run(self, pubs, *, precision=None):
        for pub in map(EstimatorPub.coerce, pubs):
            self.circuits.append(circuit := pub.circuit)
            for step in circuit.data:
                qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
                assert self._checked.instruction_supported(step.name, qubits, None, step.params)
        return StatevectorEstimator().run(pubs, precision=precision)


@st.composite
def native_circuits(draw):
    gates, (a, b) = draw(st.sampled_from(GATE_SETS)), ParameterVector("x", 2)
    angles = st.sampled_from([0.0, 0.25, np.pi / 2, 0.37, a / TURN, b, 0.5 - b])
    circuit = QuantumCircuit(3)
    for gate in gates + draw(st.lists(st.sampled_from(gates), max_size=6)):
        places = [(0, 1), (2, 1)] if gate.num_qubits == 2 else [(0,), (1,), (2,)]
        operation = gate.base_class(*(draw(angles) for _ in gate.params))
        circuit.append(operation, draw(st.sampled_from(places)))
    return circuit, target_of(gates)


@given(native_circuits(), st.booleans())
def test_native_circuits_are_mitigated_in_their_own_gates(native, twirling):
    circuit, target = native
    pub = circuit, ["ZXY", "IYZ", "XZI", "ZZZ"], random_points(circuit, 1)
    estimator = CliffordDataRegression(Strict(target), seed=0, noise_scale=3, twirling=twirling)
    assert_allclose(run(estimator, *pub, precision=0).data.evs, exact(*pub), atol=1e-9)


@pytest.mark.parametrize(
    ("gates", "shown"), [*((gates, True) for gates in GATE_SETS[:4]), (GATE_SETS[0], False)]
)
def test_transpiled_circuits_keep_their_pulses(gates, shown):
    circuit = transpile(PROBLEM[0], target=target_of(gates), seed_transpiler=0)
    device, point = Strict(target_of(gates), shown), [0.4, 0.9]
    estimator = CliffordDataRegression(device, seed=0, noise_scale=1, twirling=False)
    result = run(estimator, circuit, PROBLEM[1].apply_layout(circuit.layout), point, precision=0)
    assert result.data.evs == pytest.approx(exact(*PROBLEM, point), abs=1e-9)
    for name, count in circuit.count_ops().items():
        assert name in ("rz", "u1") or device.circuits[0].count_ops()[name] == count


def test_noise_on_a_native_gate_is_met_and_removed(primitive):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.03, 1), "r")
    device = AerEstimator(options={"backend_options": {"noise_model": noise}})
    circuit, points = transpile(PROBLEM[0], basis_gates=["r", "cz"]), random_points(PROBLEM[0], 4)
    ideal = exact(PROBLEM[0], "IZZ", points)
    raw = run(device, circuit, "IZZ", points).data.evs
    result = run(primitive(device, seed=0, noise_scale=1, twirling=False), circuit, "IZZ", points)
    assert rms(result.metadata["unmitigated"] - ideal) > rms(raw - ideal) / 2
    assert rms(result.data.evs - ideal) < rms(raw - ideal) / 3


@pytest.mark.parametrize(
    ("gates", "shown"),
    [
        (standard("rz", "sx", "cp"), True),
        (standard("rz", "sx", "cp"), False),
        (standard("rz", "sx", "cp", "p", "cx"), True),
        (standard("rz", "sx", "xx_plus_yy"), True),
        (standard("r", "cx"), True),
        (standard("r", "cx"), False),
        ([*standard("rz", "cz"), RXGate(np.pi / 2)], True),
        ([*standard("rz", "sx"), RXXGate(np.pi / 2)], True),
    ],
)
def test_a_gate_set_that_cannot_be_kept_is_passed_through(primitive, gates, shown):
    circuit = QuantumCircuit(3)
    for gate in gates * 2:
        params = [
            own if isinstance(own, float) else Parameter(f"x{len(circuit)}{i}")
            for i, own in enumerate(gate.params)
        ]
        circuit.append(gate.base_class(*params), range(gate.num_qubits))
    target = target_of(gates)
    circuit = transpile(circuit, target=target, optimization_level=0)
    pub = circuit, ["IIZ", "IXY"], random_points(circuit, 1)
    with pytest.warns(SpectralWarning, match="Not mitigated"):
        result = run(primitive(device := Strict(target, shown)), *pub)
    assert_allclose(result.data.evs, exact(*pub), atol=1e-9)
    assert device.circuits == [circuit]


def test_a_gate_is_not_decomposed_out_of_its_noise(primitive):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.2, 2), "cry")
    device = AerEstimator(options={"backend_options": {"noise_model": noise}})
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cry(0.5, 0, 1)
    with pytest.warns(SpectralWarning, match="native gate 'cry'"):
        value = run(primitive(device), circuit, "ZI").data.evs
    assert value == pytest.approx(0.8 * np.cos(0.5), abs=0.05)


@pytest.mark.skipif(not hasattr(Target, "has_angle_bounds"), reason="They came with Qiskit 2.2")
def test_a_range_of_angles_is_never_left(primitive):
    target = target_of(standard("rz", "sx"))
    target.add_instruction(STANDARD["rxx"], {(0, 1): None}, angle_bounds=[(0, np.pi / 2)])
    circuit = QuantumCircuit(2)
    circuit.rxx(Parameter("t"), 0, 1)
    with pytest.warns(SpectralWarning, match="'rxx' at any angle"):
        value = run(primitive(Strict(target)), circuit, "IZ", [0.5]).data.evs
    assert value == pytest.approx(np.cos(0.5))


def test_a_native_gate_has_a_support():
    circuit = QuantumCircuit(1)
    circuit.append(GPI2(Parameter("phase")), [0])
    assert_allclose(frequency_support(circuit, "X").frequencies, [[-TURN], [TURN]])
