"""``from_backend``, and the simulator behind it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

from benchmarks.devices import rms
from benchmarks.problems import RING, qaoa, random_points, transpiled
from qiskit_spectral import SpectralError, SpectralEstimator, SpectralWarning
from tests.devices.conftest import MANILA
from tests.helpers import exact, rotation, run
from tests.simulators.test_simulator import AER, misreadings, raw


def test_a_five_qubit_circuit_on_a_large_fake(primitive):
    circuit, observable = qaoa(RING)
    pub = (circuit, observable, random_points(circuit, 10))
    result = run(primitive.from_backend(FakeTorino(), shot_budget=300_000, seed=0), *pub)
    ideal = exact(*pub)
    assert rms(result.data.evs - ideal) < rms(result.metadata["unmitigated"] - ideal) / 1.5


@pytest.mark.parametrize(
    "mode", [MANILA, GenericBackendV2(3, seed=1), AerSimulator(), BasicSimulator(), Batch(AER)]
)
@pytest.mark.filterwarnings("ignore:Mitigation is not expected")
def test_any_mode_takes_a_logical_circuit(mode):
    estimator = SpectralEstimator.from_backend(mode, shot_budget=4_000, seed=0, noise_scale=1)
    data = run(estimator, rotation(), ["ZI", "XX"], [1]).data
    assert np.all(np.abs(data.evs - [np.cos(1), np.sin(1)]) < 5 * data.stds)


def test_a_transpiled_circuit_keeps_its_qubits():
    circuit = QuantumCircuit(5)
    circuit.x(4)
    estimator = SpectralEstimator.from_backend(MANILA, shot_budget=400_000, seed=0, tiles=1)
    result = run(estimator, circuit, "ZIIII")
    expected = 2 * misreadings(4)[1] - 1
    assert result.metadata["unmitigated"] == pytest.approx(expected, abs=0.005)
    pub = (*transpiled((rotation(), SparsePauliOp("ZI")), MANILA), [1])
    assert run(estimator, *pub).data.evs == pytest.approx(np.cos(1), abs=0.02)


def test_a_dynamic_circuit_passes_through():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(Parameter("t"), 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    estimator = SpectralEstimator.from_backend(GenericBackendV2(3, control_flow=True, seed=1))
    with pytest.warns(SpectralWarning, match="Not mitigated"):
        result = run(estimator, circuit, "ZI", [[1], [2]])
    assert_allclose(result.data.evs, np.cos([1, 2]), atol=0.08)


def test_a_backend_with_its_own_run_gets_the_circuits():
    class Counting(FakeManilaV2):
        shots = 0

        def run(self, circuits, **options):
            self.shots += len(circuits) * options["shots"]
            return AER.run(circuits, **options)

    estimator = SpectralEstimator.from_backend(backend := Counting(), shot_budget=2_000)
    run(estimator, rotation(), "ZI", [1])
    assert estimator.usage.shots == backend.shots > 0


def test_an_estimator_on_a_backend_can_be_pickled():
    estimator = SpectralEstimator.from_backend(MANILA, shot_budget=50_000, seed=0)
    copy = pickle.loads(pickle.dumps(estimator))
    assert (
        run(copy, rotation(), "ZI", [1]).data.evs == run(estimator, rotation(), "ZI", [1]).data.evs
    )


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: SpectralEstimator.from_backend(StatevectorEstimator()), TypeError, "BackendV2"),
        (lambda: SpectralEstimator.from_backend(MANILA, shots=1), TypeError, "shots"),
        (lambda: SpectralEstimator(MANILA), TypeError, "from_backend"),
        (lambda: raw(MANILA, rotation(), "ZI", [1]), SpectralError, "has no 'ry'"),
        (lambda: raw(MANILA, QuantumCircuit(1), "Z", precision=0), SpectralError, "above zero"),
    ],
)
def test_refusals(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
