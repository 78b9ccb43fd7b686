"""Circuits whose parts are simulated apart, as tiles are."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import XGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import fake_provider

from qiskit_spectral import SpectralError, SpectralEstimator
from qiskit_spectral.circuits._gates import Gate
from qiskit_spectral.simulators import _copies, _rows
from qiskit_spectral.simulators._noise import Noise
from tests.helpers import GATES, exact, run

BRISBANE = fake_provider.FakeBrisbane()
INNER = SpectralEstimator.from_backend(BRISBANE, seed=0).inner
# Their couplers point in different directions.
CHAINS = [(0, 1, 2), (4, 5, 6), (10, 9, 8), (20, 21, 22)]
ANGLES = ParameterVector("t", 4)


def on(width, letters, qubits):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], width)


def simulator(model=None):
    return SpectralEstimator.from_backend(
        AerSimulator(noise_model=model, n_qubits=99), seed=0
    ).inner


def tile(chain, seed):
    """Copies share a seed. They differ in fixed gates, delays and their couplers' directions."""
    shared, its = np.random.default_rng(seed), np.random.default_rng([seed, *chain])
    circuit = QuantumCircuit(127)
    for bond in shared.integers(2, size=4):
        for qubit in shared.choice(chain, 7).tolist():
            circuit.sx(qubit)
            circuit.rz(shared.choice([*ANGLES, 1 - 2 * ANGLES[0]]), qubit)
            if its.random() < 0.3:
                circuit.rz(its.normal(), qubit)
                circuit.delay(8 * int(its.integers(1000)), qubit)
        pair = chain[bond : bond + 2]
        circuit.ecr(*(pair if pair in BRISBANE.target["ecr"] else pair[::-1]))
    return circuit


def tiled(seed):
    """Each copy's circuit and terms, and the circuit that holds them all."""
    copies, whole = [tile(chain, seed) for chain in CHAINS], QuantumCircuit(127)
    for copy in copies:
        whole.compose(copy, inplace=True)
    terms = [[[on(127, "XY", chain[:2])], [on(127, "Z", chain[2:])]] for chain in CHAINS]
    return copies, terms, whole


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_each_tile_has_the_values_that_it_has_alone(seed):
    copies, terms, whole = tiled(seed)
    rows = np.random.default_rng(seed).uniform(-9, 9, (3, 4))
    points = {tuple(ANGLES): rows}
    alone = [
        run(INNER, copy, its_terms, points, precision=1e-6).data.evs
        for copy, its_terms in zip(copies, terms, strict=True)
    ]
    pub = whole, [term for its_terms in terms for term in its_terms], points
    assert_allclose(run(INNER, *pub, precision=1e-6).data.evs, np.vstack(alone), atol=1e-5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_copies, "_MAX_SINGLE_PRECISION_SHOTS", np.inf)
        patch.setattr(_rows, "_NUMBERS_AT_ONCE", 1)
        assert_allclose(run(INNER, *pub, precision=1e-6).data.evs, np.vstack(alone), atol=1e-5)


def test_tiles_are_one_batch_that_is_compiled_once(monkeypatch):
    batches, merged = [], _copies._merged
    monkeypatch.setattr(_copies, "_merged", lambda c: batches.append(merged(c)) or batches[-1])
    _, terms, whole = tiled(0)
    for point in np.eye(4)[:2]:
        run(INNER, whole, [its_terms[0] for its_terms in terms], point)
    assert [len(channels[0].parts) for channels in batches] == [len(CHAINS)]


def test_a_circuit_that_is_edited_between_jobs_is_read_again():
    model = NoiseModel(["x"])
    model.add_all_qubit_quantum_error(depolarizing_error(1, 1), "lossy")
    inner, circuit = simulator(model), QuantumCircuit(2)

    def spins():
        return run(inner, circuit, ["IZ", "ZI"], precision=1e-3).data.evs

    circuit.x(0)
    assert_allclose(spins(), [-1, 1])
    circuit.data[0] = circuit.data[0].replace(qubits=[circuit.qubits[1]])
    assert_allclose(spins(), [1, -1])
    circuit.data[0] = circuit.data[0].replace(operation=XGate(label="lossy"))
    assert_allclose(spins(), [1, 0], atol=0.005)


def test_a_term_that_spans_parts_is_the_product_of_their_signs_in_each_shot():
    circuit, t = QuantumCircuit(6), Parameter("t")
    for first in (0, 2, 4):
        circuit.ry(t, first)
        circuit.cx(first, first + 1)
    terms = [[on(6, "Z" * len(qubits), qubits)] for qubits in ([0], [1], [3], [1, 3], [5])]
    pub = circuit, terms, np.full((400, 1), 1.0)
    first, second, third, product, last = run(simulator(), *pub, precision=1).data.evs
    assert (first == second).all()
    assert (product == second * third).all()
    assert abs(np.corrcoef([first, third, last])[np.triu_indices(3, 1)]).max() < 0.2
    pub = circuit, terms, [[1.0]]
    assert_allclose(run(simulator(), *pub, precision=1e-6).data.evs, exact(*pub), atol=1e-5)


def test_each_part_gets_an_engine_that_suits_it():
    """No one engine takes all of this: 40 entangled qubits, and gates that only Aer knows."""
    circuit, (a, b, c) = QuantumCircuit(48), ParameterVector("t", 3)
    circuit.ry(c, 0)
    circuit.cx(range(39), range(1, 40))
    circuit.x(41)
    circuit.crx(b, 41, 42)
    circuit.ry(a, [44, 46])
    circuit.rzz(b, 46, 47)
    circuit.barrier()
    terms = [on(48, "Z", [qubit]) for qubit in (*range(40), 42, 44, 46)]
    values = run(simulator(), circuit, terms, [0.5, 1, 2], precision=0.01).data.evs
    assert_allclose(values, np.cos([2] * 40 + [1, 0.5, 0.5]), atol=0.045)


def test_a_part_that_no_engine_takes_is_refused():
    circuit = QuantumCircuit(62)
    for qubit in range(59):
        circuit.crx(1, qubit, qubit + 1)
    with pytest.raises(SpectralError, match="its 60 qubits are too many"):
        run(simulator(), circuit, [on(62, "Z", [59]), on(62, "Z", [61])])


@pytest.mark.parametrize("name", ["FakeManilaV2", "FakeBrisbane", "FakeKingston"])
def test_the_closed_form_of_a_fakes_noise_is_what_aer_makes_of_it(name):
    backend = BRISBANE if name == "FakeBrisbane" else getattr(fake_provider, name)()
    target, noise, by_aer = backend.target, Noise(backend), Noise(backend)
    by_aer._calibration, gates = None, []
    for gate in {"rz", "sx", "x", "cx", "ecr", "cz"} & set(target):
        # The worst of them is often broken, and listed with an error of 1.
        places = sorted(target[gate], key=lambda qubits: target[gate][qubits].error)
        operation = GATES[gate].base_class(*[0.3] * (gate == "rz"))
        gates += [Gate(operation, qubits) for qubits in (places[0], places[-1])]
    for found, expected in zip(noise.matrices(gates), by_aer.matrices(gates), strict=True):
        assert_allclose(found, expected, atol=1e-9)
    for found, expected in zip(noise.readouts([0, 3]), by_aer.readouts([0, 3]), strict=True):
        assert_allclose(found.error, expected.error, atol=1e-9)
        assert_allclose(found.confusion, expected.confusion)
