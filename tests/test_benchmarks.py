"""The benchmarks judge the product, so their devices are checked against independent answers."""

from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.quantum_info import DensityMatrix, Kraus, SparsePauliOp, pauli_basis
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2

from benchmarks import density, uneven
from benchmarks.devices import Meter, Noise, SmallDevice, WideDevice, ideal
from benchmarks.problems import RING, qaoa, random_points, transpiled
from benchmarks.rough import READ_LOW, SMOOTH, Faults, RoughDevice
from benchmarks.uneven import UnevenDevice

EDGES = [(0, 1), (1, 2), (1, 3)]
DT, GATE_SECONDS, WAIT = 1e-9, 4e-7, 3e-6
COHERENT_WAITS = Faults(zz_hz=50e3, detuning_hz=20e3)


def chip(gate="cx", error=0, sx_error=0, readout=0, t1=None, t2=None, width=4, pairs=EDGES):
    """A T-shaped backend whose one-qubit gates take no time."""
    gates = get_standard_gate_name_mapping()
    target = Target(num_qubits=width, dt=DT, qubit_properties=[QubitProperties(t1, t2)] * width)
    for own, rate in ("rz", 0), ("x", 0), ("sx", sx_error):
        listed = {(q,): InstructionProperties(0, rate) for q in range(width)}
        target.add_instruction(gates[own], listed)
    edges = [*pairs, *(edge[::-1] for edge in pairs)]
    listed = dict.fromkeys(edges, InstructionProperties(GATE_SECONDS, error))
    target.add_instruction(gates[gate], listed)
    listed = {(q,): InstructionProperties(0, readout) for q in range(width)}
    target.add_instruction(Measure(), listed)
    return SimpleNamespace(target=target)


def values(device, circuit, observables, points=None):
    return device.run([(circuit, observables, points)], precision=1e-6).result()[0].data.evs


def near(expected, tolerance=2e-5):
    return pytest.approx(expected, abs=tolerance)


def waiting_pair(echoes=((), ())):
    """Qubits 0 and 1 wait along −Y, with X pulses after the given quarters of the wait."""
    circuit = QuantumCircuit(4)
    circuit.sx([0, 1])
    for quarter in range(1, 5):
        for qubit, own in enumerate(echoes):
            circuit.delay(WAIT / 4, qubit, "s")
            if quarter in own:
                circuit.x(qubit)
    return circuit


def test_a_waiting_qubit_beats_at_its_two_frequencies():
    device = RoughDevice(chip(), 1, COHERENT_WAITS)
    alone = device.detuning_hz[0]
    phases = 2 * np.pi * WAIT * np.array([alone, alone - device.coupling_hz[0, 1]])
    expected = [np.sin(phases).mean(), -np.cos(phases).mean()]
    assert values(device, waiting_pair(), ["IIIX", "IIIY"]) == near(expected)


def test_simultaneous_echoes_cancel_detuning_and_leave_zz():
    device = RoughDevice(chip(), 1, COHERENT_WAITS)
    expected = -np.cos(np.pi * device.coupling_hz[0, 1] * WAIT)
    assert expected > -0.95
    assert values(device, waiting_pair([(2, 4), (2, 4)]), ["IIIX", "IIIY"]) == near([0, expected])


def test_staggered_echoes_cancel_both():
    device = RoughDevice(chip(), 1, COHERENT_WAITS)
    assert values(device, waiting_pair([(2, 4), (1, 3)]), ["IIIY", "IIYI"]) == near([-1, -1])


@pytest.mark.parametrize("delay", [(WAIT, "s"), (3, "us"), (3000, "dt")])
def test_a_waiting_qubit_relaxes(delay):
    circuit = QuantumCircuit(4)
    circuit.x(0)
    circuit.sx(2)
    circuit.delay(delay[0], [0, 2], delay[1])
    found = values(RoughDevice(chip(t1=2e-5, t2=1e-5), 0, SMOOTH), circuit, ["IIIZ", "IYII"])
    assert found == near([1 - 2 * np.exp(-WAIT / 2e-5), -np.exp(-WAIT / 1e-5)])


@pytest.mark.parametrize(("barrier", "wait"), [(False, 0), (True, GATE_SECONDS)])
def test_gates_run_as_late_as_barriers_allow(barrier, wait):
    circuit = QuantumCircuit(4)
    circuit.x(3)
    if barrier:
        circuit.barrier()
    circuit.cx(0, 1)
    found = values(RoughDevice(chip(t1=1e-6), 0, SMOOTH), circuit, "ZIII")
    assert found == near(1 - 2 * np.exp(-wait / 1e-6))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(["cx", "ecr", "cz"]), st.integers(0, 2**32))
def test_random_circuits_follow_the_hamiltonian(gate, seed):
    """The reference applies every wait's phases at once, to a state vector."""
    rng, t = np.random.default_rng(seed), Parameter("t")
    device = RoughDevice(chip(gate), seed, COHERENT_WAITS)
    circuit, reference = QuantumCircuit(4), QuantumCircuit(4)
    for layer in range(6):
        pair = rng.permutation(EDGES[rng.integers(3)]).tolist() if rng.random() < 0.6 else []
        gates = QuantumCircuit(4)
        for qubit in range(4):
            gates.rz(rng.choice([t, 1 - 2 * t, t * t, 0.4]), qubit)
            getattr(gates, rng.choice(["sx", "x"]) if layer else "sx")(qubit)
        if pair:
            getattr(gates, gate)(*pair)
        for own in circuit, reference:
            own.compose(gates, inplace=True)
        idle, turn = [q for q in range(4) if q not in pair], 2 * np.pi * GATE_SECONDS
        circuit.delay(GATE_SECONDS, idle, "s")
        for qubit in idle:
            reference.rz(turn * device.detuning_hz[qubit], qubit)
        for edge, hertz in device.coupling_hz.items():
            if len(waiting := [q for q in edge if q in idle]) == 2:
                reference.cp(-turn * hertz, *edge)
            elif waiting:
                reference.p(-turn * hertz / 2, waiting[0])
    labels = ["".join(rng.choice(list("IXYZ"), 4)) for _ in range(4)]
    observable, points = SparsePauliOp(labels, rng.normal(size=4)), rng.normal(size=(3, 1))
    assert values(device, circuit, observable, points) == near(
        ideal(reference, observable, points), 1e-4
    )


@pytest.mark.parametrize(("gate", "coherent"), [("cx", 0), ("cx", 1), ("ecr", 0.2), ("cz", 0.5)])
def test_a_gate_has_its_listed_error_and_the_coherent_part_keeps_states_pure(gate, coherent):
    """Both are averages over the 36 products of Pauli eigenstates."""
    device = RoughDevice(chip(gate, error=0.01), 2, Faults(coherent=coherent))
    circuit, angles = QuantumCircuit(4), [Parameter(name) for name in "abcd"]
    for qubit in range(2):
        circuit.sx(qubit)
        circuit.rz(angles[2 * qubit], qubit)
        circuit.sx(qubit)
        circuit.rz(angles[2 * qubit + 1], qubit)
    six = np.pi / 2 * np.array([(0, 0), (2, 0), (1, 0), (1, 1), (1, 2), (1, 3)])
    points = np.array([[*first, *second] for first in six for second in six])
    paulis = [[SparsePauliOp(f"II{a}{b}")] for a in "IXYZ" for b in "IXYZ"]
    inputs = ideal(circuit, paulis, points)
    getattr(circuit, gate)(0, 1)
    wanted, found = (
        outputs @ np.linalg.pinv(inputs)
        for outputs in (ideal(circuit, paulis, points), values(device, circuit, paulis, points))
    )
    assert 4 / 5 * (1 - np.sum(wanted * found) / 16) == pytest.approx(0.01, rel=0.02)
    impurity = 1 - np.sum(found**2) / 16
    assert impurity == near(2 * 5 / 4 * 0.01 * (1 - coherent), 5e-4)


def test_readout_favours_zero_and_one_qubit_gates_depolarise():
    circuit = QuantumCircuit(4)
    circuit.x(0)
    circuit.sx([2, 2])
    found = values(RoughDevice(chip(readout=0.02), 0, SMOOTH), circuit, ["IIIZ", "IIZI"])
    assert found == near([-1 + 0.08 * READ_LOW, 1 - 0.08 * (1 - READ_LOW)])
    found = values(RoughDevice(chip(sx_error=0.01), 0, SMOOTH), circuit, "IZII")
    assert found == near(-(0.98**2))


def test_rates_drift_between_jobs_with_the_stated_size_and_memory():
    device = RoughDevice(chip(readout=0.02), 0, Faults(drift=0.2, memory_jobs=2))
    pubs = [(QuantumCircuit(4), "IIIZ")] * 2
    jobs = [device.run(pubs, precision=1e-6).result() for _ in range(400)]
    first, second = np.log([[1 - own.data.evs for own in job] for job in jobs]).T
    assert first == near(second, 1e-3)
    assert first.std() == pytest.approx(0.2, rel=0.15)
    assert np.corrcoef(np.transpose(list(pairwise(first))))[0, 1] == near(np.exp(-1 / 2), 0.1)


@pytest.mark.parametrize("kind", [partial(RoughDevice, faults=SMOOTH), UnevenDevice])
def test_rows_keep_their_places_across_batches(kind, monkeypatch):
    monkeypatch.setattr(density, "ROWS_COMPOSED", 70)
    monkeypatch.setattr(density, "BATCH_NUMBERS", 1)
    monkeypatch.setattr(uneven, "_ROWS_COMPOSED", 70)
    monkeypatch.setattr(uneven, "_STATE_NUMBERS", 8000)
    problem = transpiled(qaoa(RING), None, 1, target=chip().target)
    points = random_points(problem[0], 150)
    assert values(kind(chip(error=1e-12)), *problem, points) == near(ideal(*problem, points))


def test_a_seed_fixes_the_chip_and_the_shots():
    problem = transpiled(qaoa(RING), backend := FakeManilaV2())
    pub = (*problem, random_points(problem[0], 4))
    first, again, other = (values(RoughDevice(backend, seed), *pub) for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert np.abs(first - other).max() > 0.01


@pytest.mark.parametrize(("name", "qubits"), [("h", [0]), ("cz", [0, 1]), ("cx", [0, 2])])
def test_gates_that_the_target_lacks_are_refused(name, qubits):
    circuit = QuantumCircuit(4)
    getattr(circuit, name)(*qubits)
    with pytest.raises(ValueError, match=f"cannot run {name}"):
        values(RoughDevice(chip()), circuit, "ZZZZ")


def test_only_active_qubits_count_towards_the_width():
    circuit = QuantumCircuit(50)
    circuit.x(40)
    circuit.delay(100, circuit.qubits)
    device = RoughDevice(chip(width=50))
    assert values(device, circuit, "I" * 9 + "Z" + "I" * 40) == near(-1)
    with pytest.raises(ValueError, match="not 50"):
        values(device, circuit, "Z" * 50)


def line(width, **figures):
    return chip(width=width, pairs=list(pairwise(range(width))), **figures)


def on_chains(width, chains):
    """Copies of a three-qubit circuit with the same parameters, and two terms of each."""
    (small, _), circuit = (
        transpiled(qaoa(EDGES[:2]), None, 1, target=line(3).target, initial_layout=[0, 1, 2]),
        QuantumCircuit(width),
    )
    for chain in chains:
        circuit.compose(small, chain, inplace=True)
    terms = [term for chain in chains for term in (("ZY", chain[:2], 1), ("X", chain[2:], 1))]
    terms = [[SparsePauliOp.from_sparse_list([term], width)] for term in terms]
    return circuit, terms, random_points(small, 3)


@pytest.mark.parametrize("kind", [RoughDevice, UnevenDevice])
def test_tiles_that_do_not_touch_have_the_values_that_they_have_alone(kind):
    backend, chains = line(15, error=0.02, readout=0.01), [(0, 1, 2), (6, 5, 4), (8, 9, 10)]
    alone = np.vstack([values(kind(backend), *on_chains(15, [chain])) for chain in chains])
    assert values(kind(backend), *on_chains(15, chains)) == near(alone)
    assert np.abs(alone[:2] - alone[2:4]).max() > 1e-3


def test_tiles_are_coupled_across_an_idle_qubit_even_during_gates():
    device, circuit = RoughDevice(line(5, gate="cz"), 0, Faults(across_hz=2e5)), QuantumCircuit(5)
    circuit.sx([1, 3])
    circuit.cz([0, 3], [1, 4])
    reference = circuit.copy()
    reference.cp(-2 * np.pi * device.across_hz[1, 3, 2] * GATE_SECONDS, 1, 3)
    labels = ["IIIXI", "IIIYI", "IXIII", "IZIXI"]
    assert values(device, circuit, labels) == near(ideal(reference, labels))
    assert abs(ideal(reference, labels[0])) > 0.1


def test_the_uneven_device_gives_the_density_matrix_under_its_rates():
    device = UnevenDevice(line(3, error=0.03, sx_error=0.01), 1)
    state, circuit = DensityMatrix.from_label("000"), QuantumCircuit(3)

    def disturbed(state, rates, qubits):
        for rate, pauli in zip(rates, pauli_basis(len(qubits))[1:], strict=True):
            chance, matrix = -np.expm1(-2 * rate) / 2, pauli.to_matrix()
            kraus = [(1 - chance) ** 0.5 * np.eye(len(matrix)), chance**0.5 * matrix]
            state = state.evolve(Kraus(kraus), qubits)
        return state

    for layer, (pair, third) in enumerate([([1, 0], 2), ([1, 2], 0)]):
        for qubit in pair:
            for angle in (0.4 + layer, 1.1 + qubit):
                turn = QuantumCircuit(3)
                turn.sx(qubit)
                turn.rz(angle, qubit)
                circuit.compose(turn, inplace=True)
                state = disturbed(state.evolve(turn), [-np.log(0.98) / 4] * 3, [qubit])
        circuit.cx(*pair)
        state = state.evolve(circuit.data[-1].operation, pair)
        state = disturbed(state, device.gate_rates[min(pair), max(pair)], sorted(pair))
        state = disturbed(state, device.neighbour_rates[1][third], [1])
    state = disturbed(state, device.idle_rates[0], [0])
    labels = pauli_basis(3)[1::5]
    expected = [state.expectation_value(label).real for label in labels]
    assert values(device, circuit, labels.to_labels()) == near(expected)


def test_the_uneven_device_has_the_published_spread_and_total():
    device = UnevenDevice(backend := FakeKingston())
    listed = {at: gate.error for at, gate in backend.target["cz"].items() if gate.error < 0.05}
    gates = [device.gate_rates[min(at), max(at)].sum() for at in listed]
    low, median, high = np.percentile(gates, [10, 50, 90])
    assert median == pytest.approx(1.25 * np.median(list(listed.values())), rel=0.2)
    assert high / low == pytest.approx(0.037 / 0.0057, rel=0.25)
    # Half of all Pauli operators clash with any one error, and each clash counts twice.
    total = -sum(np.log(device._gate_fidelities("cz", at)).mean() for at in listed)
    assert total / sum(listed.values()) == pytest.approx(2.8)


def test_the_uneven_device_charges_for_a_shot_once_on_any_number_of_tiles():
    device = UnevenDevice(line(15, error=0.02))
    device.run([on_chains(15, [(0, 1, 2), (4, 5, 6)])], precision=0.1).result()
    assert device.seconds == pytest.approx(3 * 100 * uneven.SECONDS_A_SHOT)


def test_angles_that_are_not_linear_are_evaluated_row_by_row():
    circuit, t = QuantumCircuit(1), Parameter("t")
    circuit.ry(t.sign() + abs(t), 0)
    assert values(SmallDevice(Noise()), circuit, "Z", [[-1], [2]]) == near(np.cos([0, 3]))


def test_a_meter_shows_its_device_s_target():
    backend = chip()
    assert Meter(RoughDevice(backend)).target is backend.target
    assert Meter(SmallDevice(Noise())).target is None


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_the_wide_device_without_a_backend_is_exact(seed):
    rng, t, circuit = np.random.default_rng(seed), Parameter("t"), QuantumCircuit(3)
    circuit.ry(t, circuit.qubits)
    for name in rng.choice(["rx", "rz", "sx", "h", "cx", "ecr", "rzz", "rzx"], 15):
        gate = get_standard_gate_name_mapping()[name]
        angles = [rng.choice([t, -2 * t, np.pi / 2]) for _ in gate.params]
        circuit.append(gate.base_class(*angles), rng.permutation(3)[: gate.num_qubits].tolist())
    pub = circuit, [["XYZ"], ["IZI"], ["YIX"]], rng.normal(size=(2, 1))
    assert values(WideDevice(), *pub) == near(ideal(*pub), 1e-10)


def test_the_wide_device_damps_a_term_by_the_gates_on_its_path():
    circuit = QuantumCircuit(4)
    circuit.sx([0, 0, 3, 3])
    circuit.cx(0, 1)
    device = WideDevice(chip(error=0.03, sx_error=0.01, readout=0.02), 0)
    assert values(device, circuit, "IIZI") == near(-(0.98**2) * 0.96 * 0.96)
