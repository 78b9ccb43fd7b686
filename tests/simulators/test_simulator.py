"""The simulator behind ``from_backend`` gives what Aer gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error

from qiskit_spectral import SpectralEstimator
from qiskit_spectral.simulators import _engines
from tests.devices.conftest import MANILA
from tests.helpers import exact, rotation, run

FINE = 1e-6


def raw(backend, *pub, precision=FINE):
    inner = SpectralEstimator.from_backend(backend, seed=0).inner
    return run(inner, *pub, precision=precision).data.evs


def misreadings(qubit):
    listed = MANILA.properties().qubit_property(qubit)
    return listed["prob_meas1_prep0"][0], listed["prob_meas0_prep1"][0]


@st.composite
def native_circuits(draw):
    circuit, angle = QuantumCircuit(5), Parameter("a")
    circuit.sx(range(4))
    circuit.rz(angle, 1)
    for _ in range(draw(st.integers(0, 25))):
        qubit = draw(st.integers(0, 2))
        name, *arguments = draw(
            st.sampled_from(
                [
                    ("cx", qubit, qubit + 1),
                    ("cx", qubit + 1, qubit),
                    ("sx", qubit),
                    ("x", qubit),
                    ("rz", angle, qubit),
                    ("rz", 2 * angle + 0.3, qubit),
                    ("rz", 0.7, qubit),
                    ("delay", 16_000, qubit),
                    ("reset", qubit),
                    ("barrier",),
                ]
            )
        )
        getattr(circuit, name)(*arguments)
    return circuit


AER = AerSimulator.from_backend(MANILA, method="density_matrix")
ON_FAKE, ON_AER = (SpectralEstimator.from_backend(own, seed=0).inner for own in (MANILA, AER))


@settings(max_examples=6)
@given(native_circuits(), st.sets(st.integers(0, 4), min_size=1))
def test_the_simulator_gives_aers_density_matrix_and_readout_error(circuit, read):
    bound = circuit.assign_parameters([0.9])
    bound.save_probabilities(sorted(read))
    chances = AER.run(bound).result().data()["probabilities"]
    even = uneven = [1]
    for qubit in sorted(read):
        flip = MANILA.target["measure"][qubit,].error
        even = np.kron([1 - 2 * flip, 2 * flip - 1], even)
        up, down = misreadings(qubit)
        uneven = np.kron([1 - 2 * up, 2 * down - 1], uneven)
    term = SparsePauliOp.from_sparse_list([("Z" * len(read), list(read), 1)], 5)
    for inner, signs in ((ON_FAKE, uneven), (ON_AER, even)):
        values = run(inner, circuit, term, [[0.1], [0.9]], precision=FINE).data.evs
        assert values[1] == pytest.approx(chances @ signs, abs=1e-5)


def test_the_simulator_follows_any_noise_model():
    model = NoiseModel(["ry", "cx", "h", "sx"])
    model.add_quantum_error(amplitude_damping_error(0.2), "ry", [0])
    model.add_all_qubit_readout_error([[1, 0], [0.5, 0.5]])
    model.add_readout_error([[0.9, 0.1], [0, 1]], [1], warnings=False)
    excited = 0.8 * np.sin(0.5) ** 2
    expected = [1 - excited, 0.8 * (1 - excited) - excited]
    backend = AerSimulator(noise_model=model)
    assert_allclose(raw(backend, rotation(), ["IZ", "ZI"], [1]), expected, atol=1e-5)
    model.add_all_qubit_quantum_error(pauli_error([("X", 1)]), "measure")
    assert raw(backend, rotation(), "IZ", [1], precision=0.01) == pytest.approx(excited, abs=0.04)


@pytest.mark.parametrize("by_aer", [False, True])
def test_every_basis_and_qubit_order(by_aer, monkeypatch):
    if by_aer:
        monkeypatch.setattr(_engines, "_MAX_QUBITS", 0)
    circuit, t = QuantumCircuit(4), Parameter("t")
    circuit.ry(t, 3)
    circuit.h(0)
    circuit.cp(2 * t, 3, 0)
    circuit.rzx(t, 0, 1)
    circuit.delay(16, 2)
    pub = (circuit, [["ZIII"], ["XIYI"], [{"IIZY": 2, "IIII": 1}], ["IZXX"]], [[0.7], [2.5]])
    assert_allclose(raw(AerSimulator(), *pub, precision=0.01), exact(*pub), atol=0.07)


def test_a_seed_repeats_and_each_job_has_fresh_shots():
    def two_calls():
        inner = SpectralEstimator.from_backend(AerSimulator(seed_simulator=3)).inner
        return [run(inner, rotation(), "ZI", [[1]] * 4).data.evs.tolist() for _ in range(2)]

    first, second = calls = two_calls()
    assert first != second
    assert calls == two_calls()
