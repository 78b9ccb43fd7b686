"""What a simulated backend does to the qubits in use, as Aer tells it."""

import warnings
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import PTM, Choi
from qiskit.transpiler import Target

from qiskit_spectral._arrays import Array

Placed = tuple[Instruction, tuple[int, ...]]


class Noise:
    """An Aer noise model, or None for none."""

    def __init__(self, model: Any) -> None:
        self.model = None if model is None or model.is_ideal() else model
        self._matrices: dict[Hashable, Array] = {}

    @classmethod
    def of_target(cls, target: Target, qubits: frozenset[int]) -> "Noise":
        """From the listed errors and times of some qubits. All of a large chip's take too long."""
        from qiskit_aer.noise import NoiseModel

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*has no QubitProperties")
            return cls(NoiseModel.from_backend(_Region(target, qubits)))

    @property
    def precedes_measurements(self) -> bool:
        """Whether a measurement has a quantum error, as well as any misreading."""
        return any(
            error["type"] == "qerror" and "measure" in error["operations"] for error in self._errors
        )

    def confusion(self, qubit: int) -> Array:
        """The chance of each reading (row) given each bit (column)."""
        matrix = np.eye(2)
        for error in self._errors:
            if error["type"] == "roerror" and "gate_qubits" not in error:
                matrix = np.transpose(error["probabilities"])
            elif error["type"] == "roerror" and [qubit] in map(list, error["gate_qubits"]):
                return np.transpose(error["probabilities"])
        return matrix

    def matrices(self, gates: Sequence[Placed]) -> list[Array]:
        """The transfer matrix of each gate or delay with its noise, from its Choi state."""
        from qiskit_aer import AerSimulator

        keys = [_key(*gate) for gate in gates]
        new = {
            key: gate for key, gate in zip(keys, gates, strict=True) if key not in self._matrices
        }
        if new:
            simulator = AerSimulator(method="density_matrix", noise_model=self.model)
            result = simulator.run(
                [_choi_circuit(*gate) for gate in new.values()], shots=1
            ).result()
            for index, key in enumerate(new):
                state = np.asarray(result.data(index)["density_matrix"])
                self._matrices[key] = PTM(Choi(state * len(state) ** 0.5)).data.real
        return [self._matrices[key] for key in keys]

    @cached_property
    def _errors(self) -> list[dict[str, Any]]:
        errors = self.model.to_dict()["errors"] if self.model else []
        return [own for own in errors if own["type"] == "roerror" or "measure" in own["operations"]]


def _key(operation: Instruction, qubits: tuple[int, ...]) -> Hashable:
    unit = getattr(operation, "unit", None) if operation.name == "delay" else None
    return operation.name, operation.label, tuple(operation.params), unit, qubits


def _choi_circuit(operation: Instruction, qubits: tuple[int, ...]) -> QuantumCircuit:
    partners = [qubit for qubit in range(4) if qubit not in qubits][: len(qubits)]
    circuit = QuantumCircuit(1 + max(*qubits, *partners))
    bell = np.array([[1, 1, 0, 0], [0, 0, 1, -1], [0, 0, 1, 1], [1, -1, 0, 0]]) / 2**0.5
    for pair in zip(qubits, partners, strict=True):
        # A noise model knows nothing of this label, so the pair is perfect.
        circuit.unitary(bell, pair, label="choi pair")
    circuit.append(operation, qubits)
    circuit.save_density_matrix([*qubits, *partners])
    return circuit


class _Region(BackendV2):
    """A backend with only the instructions on some qubits, for Aer to read."""

    max_circuits = None

    def __init__(self, whole: Target, qubits: frozenset[int]) -> None:
        super().__init__()
        self._target = Target(
            None, whole.num_qubits, whole.dt, qubit_properties=whole.qubit_properties
        )
        for name in whole.operation_names:
            own = {at: listed for at, listed in whole[name].items() if at and qubits.issuperset(at)}
            if own:
                self._target.add_instruction(whole.operation_from_name(name), own, name)

    @property
    def target(self) -> Target:
        return self._target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        raise TypeError("A region of a backend only describes its noise.")
