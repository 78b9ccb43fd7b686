"""The rows of a circuit on Aer, one by one, and whether Aer could ever finish them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES, CircuitInstruction
from qiskit.providers import BackendV2

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._gates import CLIFFORDS
from qiskit_spectral.devices._identity import is_instance
from qiskit_spectral.devices._models import Place
from qiskit_spectral.devices._settings import Setting, active_qubits
from qiskit_spectral.simulators._noise import Noise
from qiskit_spectral.simulators._transfer import ROTATIONS

# Work is counted in updates of an amplitude, about a nanosecond each. A call may take about a day,
# and progress is reported every few seconds.
_MAX_WORK, _WORK_AT_ONCE = 1e14, 4e9
# Their cost does not follow from the number of qubits.
_OWN_METHODS = ("matrix_product_state", "stabilizer", "extended_stabilizer", "tensor_network")
_STABILIZER = frozenset({*CLIFFORDS, *CONTROL_FLOW_OP_NAMES, "measure", "reset", "delay", "store"})


class AerRun:
    """One setting on the backend itself if that is Aer's, or else on Aer with its noise."""

    def __init__(self, setting: Setting, backend: BackendV2, noise: Noise) -> None:
        self._setting, self._backend, self._noise = setting, backend, noise
        self._method = getattr(backend.options, "method", None)

    @property
    def has_own_method(self) -> bool:
        """Whether the user has chosen one of Aer's methods for wide circuits."""
        return self._method in _OWN_METHODS

    @property
    def state_size(self) -> int:
        """The numbers in a density matrix, or in a statevector if there is no noise."""
        return int((2 if self._noise.is_ideal else 4) ** self._width)

    @property
    def obstacle(self) -> str:
        """In words, if not ``can_take``."""
        if self._width > _most_qubits():
            return f"its {self._width} qubits are too many for Aer's memory"
        return f"its {self._width} qubits would keep Aer busy for days"

    def can_take(self, shots: float) -> bool:
        """Whether so many shots, in all rows together, fit in memory and end within about a day."""
        if self.has_own_method or self._is_stabilizer:
            return True
        rows = len(self._setting.values)
        return self._width <= _most_qubits() and rows * self._work(shots / rows) <= _MAX_WORK

    def means(
        self, shots: int, rng: np.random.Generator, advance: Callable[[float], None]
    ) -> Array:
        """Shape ``(rows, terms)``. ``advance`` is told of the rows done."""
        from qiskit_aer import AerSimulator

        simulator, values = self._backend, self._setting.values
        if not is_instance(simulator, "qiskit_aer.backends.aerbackend", "AerBackend"):
            model = self._noise.model(_places(self._circuit))
            simulator = AerSimulator(method=self._method or "automatic", noise_model=model)
        work = 0 if self.has_own_method or self._is_stabilizer else self._work(shots)
        stride = max(int(_WORK_AT_ONCE / work), 1) if work else max(len(values) // 20, 1)
        # Only trajectories take less time for fewer shots.
        pieces = min(int(work / _WORK_AT_ONCE) + 1, shots) if work > self._work(shots / 2) else 1
        totals = np.zeros((len(values), self._setting.reads.shape[1]))
        for start in range(0, len(values), stride):
            rows = slice(start, start + stride)
            for own in np.diff(np.arange(pieces + 1) * shots // pieces).tolist():
                totals[rows] += self._totals(simulator, values[rows], own, rng)
                advance(len(values[rows]) * own / shots)
        return totals / shots

    def _totals(self, simulator: Any, values: Array, shots: int, rng: np.random.Generator) -> Array:
        circuit, width = self._circuit, len(self._setting.qubits)
        options: dict[str, Any] = {"shots": shots, "seed_simulator": int(rng.integers(1 << 31))}
        if circuit.parameters and all(map(_can_bind, circuit.data)):
            circuits = [circuit]
            columns = values.T.tolist()
            options["parameter_binds"] = [dict(zip(circuit.parameters, columns, strict=True))]
        else:
            circuits = [circuit.assign_parameters(row) for row in values]
        circuits = [self._noise.relaxed(bound) for bound in circuits]
        result, totals = simulator.run(circuits, **options).result(), []
        if not result.success:
            # It repeats the reason for every row.
            reason = next((own.status for own in result.results if not own.success), result.status)
            raise SpectralError(f"Aer could not simulate the circuit ({reason[:200]})")
        for row in range(len(values)):
            counts = result.get_counts(row)
            bits = np.array([list(key[:width][::-1]) for key in counts]) == "1"
            totals.append(np.array(list(counts.values())) @ self._setting.signs(bits))
        return np.array(totals)

    def _work(self, shots: float) -> float:
        """Of one row: a trajectory for each shot, or one state for all, whichever is less."""
        names, size = self._circuit.count_ops(), 2.0**self._width
        is_dynamic = names["measure"] > len(self._setting.qubits) or "reset" in names
        states = shots
        if not is_dynamic and self._noise.is_ideal:
            states = 1
        elif not is_dynamic and 2 * self._width <= _most_qubits():
            states = min(shots, size)
        return len(self._circuit) * size * states

    @cached_property
    def _is_stabilizer(self) -> bool:
        """Whether Aer may run it at any width. A fake's relaxation rules that out."""
        places = _places(self._circuit)
        return not self._noise.is_listed and all(name in _STABILIZER for name, _ in places)

    @cached_property
    def _active(self) -> list[int]:
        return active_qubits(self._setting.circuit)

    @property
    def _width(self) -> int:
        return len(self._active)

    @cached_property
    def _circuit(self) -> QuantumCircuit:
        """Aer drops a qubit that has no instruction, but would simulate one that waits."""
        circuit = self._setting.circuit
        active, kept = {circuit.qubits[index] for index in self._active}, circuit.copy_empty_like()
        for step in circuit.data:
            if step.name != "barrier" and active.issuperset(step.qubits):
                kept.append(step, copy=False)
        return kept


def _places(circuit: QuantumCircuit, wires: Sequence[int] | None = None) -> Iterator[Place]:
    wire_of = dict(zip(circuit.qubits, wires or range(circuit.num_qubits), strict=True))
    for step in circuit.data:
        qubits = tuple(wire_of[qubit] for qubit in step.qubits)
        yield step.name, qubits
        for block in step.operation.blocks if step.is_control_flow() else ():
            yield from _places(block, qubits)


def _can_bind(step: CircuitInstruction) -> bool:
    """Aer binds ``cp`` wrongly, and knows a delay's noise only from a number."""
    if step.is_control_flow():
        return False
    return not step.is_parameterized() or step.name in ROTATIONS - {"cp"} | {"u", "r"}


@cache
def _most_qubits() -> int:
    """Of a statevector in this machine's memory."""
    from qiskit_aer import AerSimulator

    return int(AerSimulator(method="statevector").num_qubits)
