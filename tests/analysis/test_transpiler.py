import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit.library import efficient_su2
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend
from qiskit_ibm_runtime.utils.validations import validate_isa_circuits, validate_rzz_pubs

from benchmarks.devices import Meter, WideDevice, rms
from benchmarks.problems import RING, h2_uccsd, qaoa, random_points, transpiled
from qiskit_spectral import SpectralError, SpectralEstimator
from tests.helpers import exact, noisy, run


def line(gate):
    basis = ["rz", "sx", "x", gate]
    return GenericBackendV2(5, basis, coupling_map=CouplingMap.from_line(5), seed=1)


def non_clifford_constants(circuit):
    angles = [p for step in circuit.data for p in step.params if isinstance(p, float)]
    return np.sum(np.abs(np.sin(2 * np.array(angles))) > 1e-9)


@pytest.mark.parametrize("gate", ["cx", "ecr", "cz"])
@pytest.mark.parametrize("level", range(4))
def test_transpiled_circuits_keep_their_values_and_stay_valid(gate, level):
    problem, backend = qaoa(RING), line(gate)
    points = random_points(problem[0], 6)
    pub = (*transpiled(problem, backend, level), points)
    result = run(SpectralEstimator(device := Meter(WideDevice()), noise_scale=2), *pub, precision=0)
    assert_allclose(result.data.evs, exact(*problem, points), atol=1e-9)
    sent = [own.circuit for job in device.jobs for own in job]
    validate_isa_circuits(sent, backend.target)
    assert sent[0].layout == pub[0].layout
    assert sent[0].count_ops() == pub[0].count_ops()


@pytest.mark.parametrize("level", [1, 3])
def test_resynthesised_cliffords_are_still_mitigated(level):
    problem = h2_uccsd()
    points = random_points(problem[0], 10)
    pub, ideal = (*transpiled(problem, line("ecr"), level), points), exact(*problem, points)
    result = run(SpectralEstimator(noisy(), 1_000_000, seed=0, noise_scale=1), *pub)
    assert rms(result.data.evs - ideal) < rms(run(noisy(), *pub).data.evs - ideal) / 2


@pytest.mark.parametrize("gate", ["cx", "ecr", "cz"])
def test_the_stage_plugins_optimise_and_keep_cliffords(gate):
    problem = h2_uccsd()
    stages = {"init_method": "spectral", "optimization_method": "spectral"}
    circuit, observable = transpiled(problem, line(gate), 3, **stages)
    assert non_clifford_constants(circuit) == 0
    assert circuit.size() < transpiled(problem, line(gate), 0)[0].size()
    assert exact(circuit, observable, [1, 2, 3]) == pytest.approx(exact(*problem, [1, 2, 3]))


def test_the_stage_plugins_cancel_across_commuting_gates():
    circuit = QuantumCircuit(3)
    for target in (1, 2, 1):
        circuit.cx(0, target)
    manager = generate_preset_pass_manager(
        2, line("cx"), optimization_method="spectral", init_method="spectral"
    )
    assert manager.run(circuit).count_ops() == {"cx": 1}


def test_the_optimisation_stage_moves_the_circuit_to_better_qubits():
    # Until it is optimised, the circuit seems to have its one-qubit gates on the other qubit.
    circuit = QuantumCircuit(2)
    for _ in range(20):
        circuit.rx(0.3, 0)
        circuit.ry(0.2, 0)
    for _ in range(4):
        circuit.sx(1)
        circuit.cz(0, 1)
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cz"], coupling_map=[[0, 1], [1, 0]], seed=1)
    for bad in (0, 1):
        for qubit in (0, 1):
            properties = InstructionProperties(error=0.1 if qubit == bad else 1e-4)
            backend.target.update_instruction_properties("sx", (qubit,), properties)
        problem, stages = (circuit, SparsePauliOp("YZ")), {"optimization_method": "spectral"}
        manager = generate_preset_pass_manager(3, backend, **stages)
        manager.init = None
        moved = manager.run(circuit)
        assert moved.layout.final_index_layout()[0] == bad
        assert exact(moved, problem[1].apply_layout(moved.layout)) == pytest.approx(exact(*problem))
    kept = transpiled(problem, backend, 3, initial_layout=[0, 1], **stages)[0]
    assert kept.layout.final_index_layout() == [0, 1]


def test_a_pass_manager_transpiles_once_and_maps_observables(primitive, monkeypatch):
    manager = generate_preset_pass_manager(2, line("cz"), initial_layout=[4, 0, 2])
    calls, original = [], manager.run
    monkeypatch.setattr(manager, "run", lambda circuit: calls.append(1) or original(circuit))
    estimator = primitive(WideDevice(), pass_manager=manager)
    for label in ("ZXI", "IIZ"):
        pub = (efficient_su2(3, reps=1), SparsePauliOp(label), np.linspace(0.1, 2, 12))
        assert run(estimator, *pub, precision=0).data.evs == pytest.approx(exact(*pub), abs=1e-9)
    assert len(calls) == 1
    with pytest.raises(SpectralError, match="already transpiled"):
        estimator.run([(original(pub[0]), "ZIIII", pub[2])])


def test_fractional_rzz_stays_in_range_in_every_row(primitive):
    problem, backend = qaoa([(0, 1), (1, 2)]), FakeFractionalBackend()
    circuit, observable = transpiled(problem, backend, 1)
    assert "rzz" in circuit.count_ops()
    points = random_points(circuit, 5)
    estimator = primitive(device := Meter(WideDevice()), noise_scale=3)
    result = run(estimator, circuit, observable, points, precision=0)
    assert_allclose(result.data.evs, exact(*problem, points), atol=1e-9)
    sent = [EstimatorPub.coerce(pub) for job in device.jobs for pub in job]
    validate_rzz_pubs(sent)
    validate_isa_circuits([pub.circuit for pub in sent], backend.target)
    assert {pub.circuit.count_ops()["rzz"] for pub in sent} == {2, 6}
