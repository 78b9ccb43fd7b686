"""Two pubs share a cache entry or a record only if the same gates would run."""

from functools import cache

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, generate_preset_pass_manager
from qiskit.circuit import AnnotatedOperation, Clbit, ControlModifier, Gate, Parameter
from qiskit.circuit.library import LinearFunction, PauliEvolutionGate, UnitaryGate, qaoa_ansatz
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, random_clifford, random_unitary
from qiskit.synthesis import LieTrotter, MatrixExponential, QDrift

from qiskit_spectral import SpectralEstimator
from qiskit_spectral.circuits._fingerprint import fingerprint
from tests.helpers import exact, run

ISING = SparsePauliOp(["ZZ", "IX", "XY", "ZI", "YY"], [1, 0.8, 0.7, 0.5, 0.3])
OBSERVABLE = SparsePauliOp(["IIZ", "IZI", "XII"], [1, 0.7, 0.4])
MANAGER = generate_preset_pass_manager(1, basis_gates=["rz", "sx", "cx"], seed_transpiler=0)


class Scaled(LieTrotter):
    """Its ``settings`` do not show its factor."""

    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def synthesize(self, evolution):
        return super().synthesize(PauliEvolutionGate(evolution.operator, self.factor))


class ByMatrix(Gate):
    def __init__(self, seed):
        super().__init__("same", 2, [])
        self.seed = seed

    def __array__(self, dtype=None, copy=None):
        return random_unitary(4, self.seed).data


def block(*gates, angle=None, phase=0):
    circuit = QuantumCircuit(2, name="same", global_phase=phase)
    circuit.ry(0.3 if angle is None else angle, 0)
    for gate in gates:
        circuit.append(gate, [0, 1])
    return circuit.to_gate()


def evolution(synthesis, operator=ISING):
    return PauliEvolutionGate(operator, 0.8, label="same", synthesis=synthesis)


def turning(factor):
    return lambda circuit, pauli, time: circuit.rx(factor * time, 0)


# Each makes gates that look alike from outside, and that differ with the number given.
KINDS = {
    "qdrift": lambda n: evolution(QDrift(1, seed=n)),
    "nested qdrift": lambda n: block(evolution(QDrift(1, seed=n))),
    "order": lambda n: evolution(LieTrotter(preserve_order=bool(n % 2))),
    "matrix": lambda n: evolution(MatrixExponential(), ISING * (n + 1)),
    "subclass": lambda n: evolution(Scaled(n)),
    "atomic": lambda n: evolution(
        LieTrotter(atomic_evolution=turning(n), atomic_evolution_sparse_observable=True)
    ),
    "definition": lambda n: block(angle=n),
    "phase": lambda n: AnnotatedOperation(block(phase=n), ControlModifier(1)),
    "clifford": lambda n: random_clifford(2, n),
    "linear": lambda n: LinearFunction([[1, n % 2], [n // 2, 1]]),
    "unitary": lambda n: UnitaryGate(random_unitary(4, n)),
}


def circuit_of(gate):
    circuit = QuantumCircuit(3)
    circuit.ry(0.4, 0), circuit.rx(0.9, 1), circuit.ry(1.3, 2)
    circuit.append(gate, [2, 0, 1][-gate.num_qubits :])
    return circuit


CASES = [(kind, number) for kind in KINDS for number in (1, 2)]


@cache
def transpiled_value(kind, number):
    return exact(MANAGER.run(circuit_of(KINDS[kind](number))), OBSERVABLE).item()


@settings(max_examples=2, phases=[Phase.generate])
@given(st.permutations(CASES))
def test_unequal_circuits_get_their_own_values_in_any_order(order):
    assert all(abs(transpiled_value(kind, 1) - transpiled_value(kind, 2)) > 1e-4 for kind in KINDS)
    pubs = [(circuit_of(KINDS[kind](number)), OBSERVABLE) for kind, number in order]
    estimator = SpectralEstimator(StatevectorEstimator(), pass_manager=MANAGER)
    results = [*estimator.run(pubs[:9]).result(), *estimator.run(pubs[9:]).result()]
    expected = [transpiled_value(*case) for case in order]
    assert [result.data.evs.item() for result in results] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", ["order", "matrix", "definition", "phase", "clifford", "unitary"])
def test_a_circuit_that_is_built_again_is_recognised(kind):
    first, second = (fingerprint(circuit_of(KINDS[kind](1))) for _ in range(2))
    assert first == second
    assert fingerprint(qaoa_ansatz(ISING, flatten=False)) == fingerprint(
        qaoa_ansatz(ISING, flatten=False)
    )


def test_a_gate_is_known_by_its_matrix_if_it_has_nothing_else():
    estimator = SpectralEstimator(StatevectorEstimator())
    for pub in [(circuit_of(ByMatrix(seed)), OBSERVABLE) for seed in range(2)]:
        assert run(estimator, *pub).data.evs == pytest.approx(exact(*pub), abs=1e-9)


def test_reading_a_qdrift_gate_draws_nothing():
    seen, unseen = (circuit_of(KINDS["qdrift"](0)) for _ in range(2))
    assert fingerprint(seen) != fingerprint(seen)
    assert MANAGER.run(seen) == MANAGER.run(unseen)


def test_a_definition_that_was_set_by_hand_counts():
    changed = evolution(LieTrotter())
    changed.definition = QuantumCircuit(2)
    assert fingerprint(circuit_of(changed)) != fingerprint(circuit_of(evolution(LieTrotter())))


def test_a_name_is_not_taken_for_an_expression_or_a_number():
    def key(angle):
        circuit = QuantumCircuit(1)
        for turn in (*parameters, angle):
            circuit.rx(turn, 0)
        return fingerprint(circuit)

    a, *_ = parameters = [Parameter(name) for name in ("a", "2*a", "0.5")]
    assert len(set(map(key, [*parameters, 2 * a, 0.5]))) == 5


def test_a_condition_counts_by_the_places_of_its_bits():
    def key(order):
        register = ClassicalRegister(name="c", bits=bits[::order])
        circuit = QuantumCircuit(QuantumRegister(1), bits, register)
        circuit.measure(0, 0)
        body = QuantumCircuit(circuit.qubits, bits)
        body.x(0)
        circuit.if_test((register, 1), body, [0], [0, 1])
        return fingerprint(circuit)

    bits = [Clbit(), Clbit()]
    assert key(1) == key(1) != key(-1)
