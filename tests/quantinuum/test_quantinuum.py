import inspect
from types import SimpleNamespace

import numpy as np
import pytest
import qnexus
from numpy.testing import assert_allclose
from pytket import OpType
from pytket.backends.backendresult import BackendResult
from pytket_pecos import Emulator
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from benchmarks.devices import Meter, rms
from benchmarks.problems import qaoa, random_points, two_qubit_ucc
from qiskit_spectral import SpectralError, SpectralEstimator
from qiskit_spectral.quantinuum import H1_NOISE, ErrorRates, QuantinuumEstimator
from tests.helpers import exact, noisy, rotation, run


def test_values_match_a_statevector_in_every_basis_and_qubit_order():
    circuit = QuantumCircuit(4)
    circuit.compose(rotation(), [3, 0], inplace=True)
    circuit.u(0.4, 1.1, 0.2, 0)
    circuit.delay(16, 0)
    circuit.swap(0, 1)
    pub = (circuit, [["ZIII"], ["XIYI"], [{"IIZI": 2, "IIII": 1}], ["IZXZ"]], [[0.7], [2.5]])
    data = run(QuantinuumEstimator(seed=1), *pub, precision=0.04).data
    assert np.all(np.abs(data.evs - exact(*pub)) < 4 * data.stds)


def test_stds_include_the_covariance_of_terms():
    observable = SparsePauliOp(["ZI", "IZ"])
    data = run(
        QuantinuumEstimator(seed=1), rotation(), observable, [np.pi / 2], precision=0.05
    ).data
    assert data.stds == pytest.approx(2 * 0.05, rel=0.02)


def test_a_seed_repeats_and_calls_differ():
    pub, first = (rotation(), "ZI", [[1]] * 3, 0.1), QuantinuumEstimator(seed=1)
    values = run(first, *pub).data.evs
    assert values.tolist() == run(QuantinuumEstimator(seed=1), *pub).data.evs.tolist()
    assert values.tolist() != run(first, *pub).data.evs.tolist()


@pytest.mark.parametrize(
    ("noise", "expected"),
    [(ErrorRates(readout=0.1), 0.8**2), (ErrorRates(two_qubit=0.15), 1 - 0.15 * 4 / 3)],
)
def test_error_rates_mean_what_they_say(noise, expected):
    data = run(QuantinuumEstimator(seed=1, noise=noise), rotation(), "ZZ", [1], precision=0.01).data
    assert data.evs == pytest.approx(expected, abs=3 * data.stds)


def test_training_rows_compile_to_the_two_qubit_gates_of_target_rows():
    SpectralEstimator(meter := noisy(), seed=0, noise_scale=1).landscape(*qaoa([(0, 1), (1, 2)]))
    experiments = QuantinuumEstimator()._experiments(meter.jobs[0], None)
    circuits = [own.circuit for experiment in experiments for own in experiment.runs]
    assert len(experiments) == 2
    assert {circuit.n_2qb_gates() for circuit in circuits} == {2}


def test_the_cost_follows_quantinuums_formula():
    circuit = QuantumCircuit(2)
    circuit.rx(0.3, 0)
    circuit.rz(0.3, 0)
    circuit.rzz(0.3, 0, 1)
    cost = QuantinuumEstimator().cost([(circuit, "ZZ")], precision=0.1)
    assert cost == pytest.approx(5 + 100 * (1 + 10 + 5 * 4) / 5000)


def test_the_plan_shows_credits_and_prefers_fewer_rows():
    pub = (*two_qubit_ucc(), [1, 2])
    priced, free = (
        SpectralEstimator(inner, 300_000, seed=0).plan([pub])
        for inner in (QuantinuumEstimator(), noisy())
    )
    assert free.hqc is None
    assert "HQC" in repr(priced)
    assert priced[0].max_rows < free[0].max_rows / 2


def test_the_papers_ucc_experiment_on_the_noisy_emulator():
    circuit, observable = two_qubit_ucc()
    points = random_points(circuit, 50)
    inner = Meter(QuantinuumEstimator(seed=1, noise=H1_NOISE))
    estimator = SpectralEstimator(inner, 20_000, seed=0)
    planned = estimator.plan([(circuit, observable, points)]).hqc
    landscape = estimator.landscape(circuit, observable)
    assert sum(inner.inner.cost(pubs) for pubs in inner.jobs) <= planned

    ideal = np.cos(points.sum(axis=1))
    raw = run(inner, circuit, observable, points, precision=0.05).data.evs
    assert rms(landscape(points) - ideal) < rms(raw - ideal) / 2
    assert_allclose(landscape.spectrum.round(circuit, observable)(points), ideal, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: QuantinuumEstimator("H9-1LE"), "H1-1LE"),
        (lambda: QuantinuumEstimator("H2-1"), "max_cost"),
        (lambda: ErrorRates(readout=2), "readout"),
        (lambda: QuantinuumEstimator().run([(rotation(), "ZI", [1], 0.0)]), "precision"),
        (lambda: QuantinuumEstimator().run([(QuantumCircuit(30), "Z" * 30)]), "30 qubits"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(SpectralError, match=cause):
        call()


@pytest.fixture
def nexus(monkeypatch):
    """A local stand-in, which takes only the calls that qnexus's own signatures take."""
    calls = {}

    def stand_in(module, name, answer):
        signature = inspect.signature(getattr(module, name))

        def call(*args, **kwargs):
            calls[name] = arguments = signature.bind(*args, **kwargs).arguments
            return answer(arguments)

        monkeypatch.setattr(module, name, call)

    def results(arguments):
        for circuit, shots in zip(*arguments["job"].work, strict=True):
            readouts = Emulator(circuit, qsim="state-vector", seed=1).run(shots)
            result = BackendResult(shots=readouts, c_bits=circuit.bits)
            yield SimpleNamespace(download_result=lambda result=result: result)

    def start(arguments):
        return SimpleNamespace(id="7", work=(arguments["programs"], arguments["n_shots"]))

    stand_in(qnexus.projects, "get_or_create", lambda arguments: arguments["name"])
    stand_in(qnexus.circuits, "upload", lambda arguments: arguments["circuit"])
    stand_in(qnexus, "compile", lambda arguments: arguments["programs"])
    stand_in(qnexus, "start_execute_job", start)
    stand_in(qnexus.jobs, "wait_for", lambda arguments: None)
    stand_in(qnexus.jobs, "results", results)
    return calls


def test_a_hosted_machine(nexus):
    job = QuantinuumEstimator("H2-1", max_cost=50).run([(rotation(), ["ZI", "XX"], [1], 0.05)])
    assert_allclose(job.result()[0].data.evs, [np.cos(1), np.sin(1)], atol=0.15)
    assert job.inner_job_ids == ["7"]
    assert nexus["compile"]["optimisation_level"] == 0
    submitted = nexus["start_execute_job"]
    assert submitted["backend_config"].device_name == "H2-1"
    assert sum(submitted["max_cost"]) <= 50
    assert submitted["programs"][0].n_gates_of_type(OpType.CX) == 0


def test_the_cost_cap_holds_over_all_calls(nexus):
    estimator, pub = QuantinuumEstimator("H2-1", max_cost=10), (rotation(), "ZI", [1], 0.1)
    run(estimator, *pub)
    nexus.clear()
    with pytest.raises(SpectralError, match="max_cost=10"):
        estimator.run([pub])
    assert not nexus


def test_a_plan_above_the_cost_cap_is_refused_before_its_pilot(nexus):
    estimator = SpectralEstimator(QuantinuumEstimator("H2-1", max_cost=300), 40_000)
    with pytest.raises(SpectralError, match="max_cost"):
        estimator.landscape(rotation(), "ZI")
    assert not nexus
