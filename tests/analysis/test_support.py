from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RXGate, efficient_su2
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import PassManager

from benchmarks.devices import WideDevice
from benchmarks.problems import PAPER_EDGES, qaoa, two_qubit_ucc
from qiskit_spectral import FrequencySupportAnalysis, SpectralError, Spectrum, frequency_support
from qiskit_spectral.analysis._modes import CLIFFORD_WEIGHTS
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.fourier._support import Support
from tests.helpers import exact, problems, rotation, run

CUBE = [(a, a ^ bit) for a in range(8) for bit in (1, 2, 4) if a < a ^ bit]


@given(problems(slopes=(1, -1), max_gates=3))
def test_each_tier_contains_the_support_of_a_dense_fft(problem):
    axis = 4 * np.pi * np.arange(41) / 41
    points = np.array(list(product(axis, axis)))
    simple = transpile(problem[0], basis_gates=["rz", "sx", "cx"], optimization_level=0)
    values = run(WideDevice(), simple, problem[1], points).data.evs
    dense = Spectrum.from_grid(values.reshape(41, 41), period=4 * np.pi)
    present = dense.threshold(1e-9)
    assert_allclose(present([0.1, 0.7]), exact(*problem, [0.1, 0.7]), atol=1e-7)
    for tier in ("auto", "bounds"):
        assert present.frequencies in frequency_support(*problem, tier=tier)
    for label, own in frequency_support(*problem).terms.items():
        assert own.frequencies in frequency_support(problem[0], label, tier="bounds")


@given(problems(max_gates=4), st.sampled_from([1, 4, 30]))
def test_a_limit_never_makes_a_support_smaller(problem, limit):
    circuit, labels = problem[0], problem[1].paulis.to_labels()
    hurried, patient = (Problem(circuit, ["a", "b"], None, False) for _ in range(2))
    whole = dict(patient.supports(labels, "auto"))
    found = dict(hurried.supports(labels, "auto", limit))
    for label, part in found.items():
        assert whole[label].frequencies in Support({label: part}, ["a", "b"])
    assert list(found) == labels or min(part.size for part in found.values()) > limit
    later = dict(hurried.supports(labels, "auto"))
    assert [later[label].size for label in labels] == [whole[label].size for label in labels]


def test_one_term_beyond_the_limit_spares_the_work_on_the_others():
    circuit = efficient_su2(4, reps=1)
    problem = Problem(circuit, [own.name for own in circuit.parameters], None, False)
    labels = ["".join(letters) for letters in product("XYZ", repeat=4)]
    ((_, part),) = problem.supports(["IIIZ", *labels], "auto", limit=300)
    assert part.size > 300


def test_qaoa_on_a_triangle_free_cubic_graph_has_eight_frequencies():
    support = frequency_support(*qaoa(CUBE))
    assert support.exact
    assert set(map(tuple, support.frequencies)) == set(product((-2, 2), (-3, -1, 1, 3)))
    assert not support.sines.any()
    assert_allclose(support.periods, [np.pi, 2 * np.pi])


def test_the_bounds_are_those_of_the_light_cone():
    support = frequency_support(*qaoa(PAPER_EDGES), tier="bounds")
    assert not support.exact
    assert support.max_frequencies.tolist() == [2, 5]
    assert (2, -3) in support
    assert (3, 0) not in support


def test_paths_that_cancel_leave_no_frequency():
    assert frequency_support(*two_qubit_ucc()).frequencies.tolist() == [[-1, -1], [1, 1]]


def test_a_controlled_rotation_has_half_frequencies():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cry(Parameter("t"), 0, 1)
    support = frequency_support(circuit, "IX")
    assert support.frequencies.tolist() == [[-0.5], [0.5]]
    assert_allclose(support.periods, 4 * np.pi)


def test_real_weights_have_no_period():
    support = frequency_support(*qaoa([(0, 1), (1, 2)], weights=[1, np.sqrt(2)]))
    assert support.periods[1] == np.inf
    assert (2, 1 + np.sqrt(2)) in support


def test_a_wide_deep_circuit_gets_bounds():
    support = frequency_support(efficient_su2(30, reps=5), "Z" * 30)
    assert not support.exact
    assert support.max_frequencies.max() == 1
    with pytest.raises(SpectralError, match="too many frequencies"):
        len(support)


def test_the_analysis_pass_writes_the_support():
    manager = PassManager(FrequencySupportAnalysis("ZI"))
    manager.run(rotation(lambda t: 3 * t))
    assert manager.property_set["frequency_support"].frequencies.tolist() == [[-3], [3]]


def test_a_nonlinear_angle_is_explained():
    with pytest.raises(SpectralError, match=r"exp\(t\) of gate 0 \(ry\) is not linear in t"):
        frequency_support(rotation(lambda t: t.exp()), "ZI")


@pytest.mark.parametrize("angle", [0.3, 2.0, -4.1])
def test_clifford_process_modes_sum_to_the_channel(angle):
    cliffords = np.array([SuperOp(RXGate(k * np.pi / 2)).data for k in range(3)])
    modes = {k: np.tensordot(weights, cliffords, 1) for k, weights in CLIFFORD_WEIGHTS.items()}
    channel = sum(np.exp(1j * k * angle) * mode for k, mode in modes.items())
    assert_allclose(channel, SuperOp(RXGate(angle)).data, atol=1e-12)
