"""Tiles: where copies of a circuit go, and that every copy does what the circuit does."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, Statevector
from qiskit_ibm_runtime.fake_provider import FakeBrisbane, FakeKingston, FakeManilaV2

from qiskit_spectral.circuits._programs import BARE, Programs, Suppression
from qiskit_spectral.circuits._targets import fits
from qiskit_spectral.circuits._template import Template

BOTH = Suppression(twirling=True, decoupling=True)
CHIPS = {"kingston": FakeKingston, "brisbane": FakeBrisbane, "manila": FakeManilaV2}


@cache
def chip(name):
    return CHIPS[name]().target


def chain(qubits):
    circuit = QuantumCircuit(qubits)
    for qubit in range(qubits):
        circuit.ry(Parameter(f"a{qubit:02}"), qubit)
    circuit.barrier()
    for qubit in range(qubits - 1):
        circuit.rzz(0.4 + qubit, qubit, qubit + 1)
    circuit.rx(0.3, circuit.qubits)
    return circuit


def transpiled(circuit, target, **options):
    return transpile(circuit, target=target, optimization_level=1, seed_transpiler=1, **options)


def cut_out(circuit, tile):
    """The gates of one tile, which must touch no other qubit."""
    position = {circuit.qubits[qubit]: index for index, qubit in enumerate(tile)}
    alone = QuantumCircuit(len(tile))
    for step in circuit.data:
        if any(qubit in position for qubit in step.qubits) and step.name != "measure":
            alone.append(step.operation, [position[qubit] for qubit in step.qubits])
    return alone


@pytest.mark.parametrize(("name", "qubits"), [("kingston", 3), ("brisbane", 3), ("manila", 2)])
@pytest.mark.parametrize(("scale", "suppression"), [(1, BARE), (3, BOTH)])
def test_every_tile_gives_the_circuits_value_from_the_same_row(name, qubits, scale, suppression):
    logical, target = chain(qubits), chip(name)
    circuit = transpiled(logical, target, initial_layout=list(range(qubits)))
    term = Pauli("XZY"[:qubits])
    labels = [term.apply_layout(circuit.layout).to_label()]
    programs = Programs(template := Template.of(circuit), target, False)
    tiling = programs.tiling(labels, 5)
    untiled, tiled = programs(scale, suppression), programs.tiled(scale, suppression, tiling)
    assert len(tiling) == (2 if name == "manila" else 5)
    assert fits(tiled.circuit, target)
    assert list(tiled.circuit.parameters) == list(untiled.circuit.parameters)

    rng = np.random.default_rng(0)
    point, frame = rng.normal(size=(1, qubits)), rng.random((1, untiled.frame_bits)) < 0.5
    values, signs = untiled.rows(template.angles(point), frame, labels)
    assert_allclose(tiled.rows(template.angles(point), frame, labels)[0], values)
    assert_allclose(tiled.rows(template.angles(point), frame, labels)[1], signs)
    ideal = Statevector(logical.assign_parameters(point[0])).expectation_value(term)
    bound = tiled.circuit.assign_parameters(values[0])
    for tile, label in zip(tiling.qubits, tiling.labels(labels), strict=True):
        local = Pauli("".join(label[-1 - qubit] for qubit in tile[::-1]))
        value = Statevector(cut_out(bound, tile)).expectation_value(local)
        assert signs.item() * value == pytest.approx(ideal, abs=1e-9)
