"""The three problems of a check, each with its exact answer."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import Target

from qiskit_spectral._arrays import Array
from qiskit_spectral._check._chains import best_chain, with_one_entangler
from qiskit_spectral._errors import SpectralError

# The longest line that every five-qubit chip holds.
_SMALL_WIDTH = 4
# Where a noiseless VQE ends for the ansatz and the Hamiltonian of `vqe_energy`.
_VQE_ANGLES = (0.49, 0.52, 0.49, 0.0, 1.57, 1.57, 1.57, 1.57)


@dataclass(frozen=True, eq=False)
class Case:
    """A circuit and an observable whose values are known at some points.

    Attributes:
        name: The key of this case in a report.
        title: What a reader is told that it is.
        bases: The parts of the observable, which has no constant. Each is all Z or all X.
        points: Values of the circuit's parameters, shape ``(points, parameters)``.
        exact: The ideal value at each point. It marks the results, and no estimator sees it.
        qubits: The chip's qubits that the circuit runs on, once it is placed.
    """

    name: str
    title: str
    circuit: QuantumCircuit
    bases: Sequence[SparsePauliOp]
    points: Array
    exact: Array
    qubits: Sequence[int] = ()

    @property
    def pub(self) -> tuple[Any, ...]:
        """The case as an estimator takes it."""
        return self.circuit, SparsePauliOp.sum(list(self.bases)), self.points

    def placed(self, target: Target, qubits: Sequence[int]) -> Self:
        """Return the case transpiled for these qubits, so that all its runs share one circuit."""
        manager = generate_preset_pass_manager(
            1, target=target, initial_layout=list(qubits), seed_transpiler=0
        )
        circuit = manager.run(self.circuit)
        bases = [basis.apply_layout(circuit.layout) for basis in self.bases]
        return replace(self, circuit=circuit, bases=bases, qubits=qubits)


def cases_for(target: Target) -> list[Case]:
    """Return the small cases on the chip's best qubits, and a chain over up to half of it."""
    target = with_one_entangler(target)
    short = best_chain(target, _SMALL_WIDTH)
    if len(short) < _SMALL_WIDTH:
        raise SpectralError(
            f"The check needs {_SMALL_WIDTH} working qubits in a line, and this backend's "
            f"calibration lists only {len(short)}. Choose another backend."
        )
    # Only fakes of retired chips lack rz. Aer simulates their gates, and is slow on wide circuits.
    width = target.num_qubits // 2 if "rz" in target else 0
    long = best_chain(target, max(width, _SMALL_WIDTH + 1))
    return [
        qaoa_landscape().placed(target, short),
        vqe_energy().placed(target, short),
        ising_chain(len(long)).placed(target, long),
    ]


def qaoa_landscape() -> Case:
    """Return one layer of MaxCut QAOA on a line, on a grid of its two angles."""
    circuit, gamma = QuantumCircuit(_SMALL_WIDTH), Parameter("gamma")
    circuit.h(circuit.qubits)
    for bond in _bonds(_SMALL_WIDTH):
        circuit.rzz(gamma, *bond)
    circuit.rx(Parameter("beta"), circuit.qubits)
    bases = [_couplings(_SMALL_WIDTH)]
    points = np.array(list(itertools.product((-0.8, -0.3, 0.5, 1.0), (0.4, 0.9, 1.4))))
    return Case("qaoa", "QAOA landscape", circuit, bases, points, _ideal(circuit, bases, points))


def vqe_energy() -> Case:
    """Return the energy of the critical transverse-field Ising chain, at the ansatz's minimum."""
    circuit, points = real_amplitudes(_SMALL_WIDTH, reps=1), np.array([_VQE_ANGLES])
    bases = [-_couplings(_SMALL_WIDTH), -_fields(_SMALL_WIDTH)]
    return Case("vqe", "VQE energy", circuit, bases, points, _ideal(circuit, bases, points))


def ising_chain(width: int) -> Case:
    """Return the mean ⟨X⟩ of tilted spins in a line, as they evolve under ZZ couplings.

    After ``ry(θ)`` on every spin and ``rzz(t)`` on every bond, a spin with d neighbours has
    ⟨X⟩ = sin θ Re[(cos t + i cos θ sin t)^d].
    """
    tilt, times = 1.2, np.array([0.2, 0.5, 0.8, 1.1])
    circuit, time = QuantumCircuit(width), Parameter("t")
    circuit.ry(tilt, circuit.qubits)
    for bond in _bonds(width):
        circuit.rzz(time, *bond)
    factor = np.cos(times) + 1j * np.cos(tilt) * np.sin(times)
    exact = np.sin(tilt) * (2 * factor + (width - 2) * factor**2).real / width
    return Case("chain", "Ising chain", circuit, [_fields(width) / width], times[:, None], exact)


def _bonds(width: int) -> list[tuple[int, int]]:
    """Return the bonds of a line, in an order that takes two layers of gates."""
    bonds = list(itertools.pairwise(range(width)))
    return bonds[::2] + bonds[1::2]


def _couplings(width: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list([("ZZ", bond, 1) for bond in _bonds(width)], width)


def _fields(width: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list([("X", [spin], 1) for spin in range(width)], width)


def _ideal(circuit: QuantumCircuit, bases: list[SparsePauliOp], points: Array) -> Array:
    states = (Statevector(circuit.assign_parameters(point)) for point in points)
    return np.array([state.expectation_value(SparsePauliOp.sum(bases)).real for state in states])
