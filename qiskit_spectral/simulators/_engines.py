"""Three ways to take the shots of a circuit's rows, and the choice among them."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits import _gates
from qiskit_spectral.circuits._gates import CLIFFORDS, Gate
from qiskit_spectral.devices._settings import Setting
from qiskit_spectral.simulators._aer import AerRun
from qiskit_spectral.simulators._noise import Noise, has_matrix
from qiskit_spectral.simulators._propagation import Propagation, propagation
from qiskit_spectral.simulators._rows import Columns, sampled_means
from qiskit_spectral.simulators._transfer import (
    OUTCOMES,
    ROTATIONS,
    Channel,
    largest_state,
)
from qiskit_spectral.simulators._unframing import Step, Unframed, ideal_matrix, unframed

# From shots a row, a generator and a listener for rows done, to means of shape (rows, terms).
Engine = Callable[[int, np.random.Generator, Callable[[float], None]], Array]

# A state of up to so many numbers takes milliseconds a row, so nothing of its noise is left out.
SMALL_STATE = 4**8
# The largest state, in numbers, and the most qubits that the transfer matrices take on. Beyond
# them Aer's trajectories are quicker; so is its statevector, much sooner, where there is no noise.
_MAX_NOISY_STATE, _MAX_PURE_STATE, _MAX_QUBITS = 4**11, 4**7, 30
# Propagation leaves some noise out, so it must have this many times less to do than the others.
_WORTH_LEAVING_OUT = 10
_PROPAGATED = frozenset({*CLIFFORDS, *_gates.ROTATIONS, "delay"})


class Simulation:
    """The rows of one setting, on a backend with this noise."""

    def __init__(self, setting: Setting, backend: Any, noise: Noise) -> None:
        self._setting, self._noise, self._rows = setting, noise, len(setting.values)
        self._aer = AerRun(setting, backend, noise)

    def check(self, shots: float) -> None:
        """Refuse what no engine can take so many ``shots`` of, in all rows together."""
        if not (self._aer.can_take(shots) or self._state_size < math.inf or self._propagates()):
            raise self._refusal()

    def engine(self, shots: float) -> Engine:
        """The quickest. One that leaves nothing out is preferred if the circuit is small."""
        exact: Engine | None = None
        if self._state_size < math.inf:
            exact, size = self._by_transfer_matrices, self._state_size
        elif self._aer.can_take(shots):
            exact, size = self._aer.means, self._aer.state_size
        if exact and (size <= SMALL_STATE or self._aer.has_own_method):
            return exact
        most = size * len(self._gates or ()) / _WORTH_LEAVING_OUT if exact else math.inf
        if self._has_only(_PROPAGATED) and not self._is_coherent():
            rows = self._unframed(self._fidelities())
            if found := propagation(rows.steps, self._reads, most):
                return partial(self._by_propagation, rows, found)
        if exact is None:
            raise self._refusal()
        return exact

    def _by_transfer_matrices(
        self, shots: int, rng: np.random.Generator, advance: Callable[[float], None]
    ) -> Array:
        setting, gates = self._setting, self._gates or ()
        readouts = dict(zip(setting.qubits, self._noise.readouts(setting.qubits), strict=True))
        channels: list[Channel] = []
        columns: list[Array] = []
        for gate, matrix in zip(gates, self._matrices(ROTATIONS), strict=True):
            if gate.name in ROTATIONS:
                channels.append(
                    Channel.rotation(gate.name, gate.qubits, matrix[None], len(columns))
                )
                columns.append(self._angles(gate, 0))
            else:
                channels.append(Channel.fixed(gate.qubits, matrix[None]))
        channels += [Channel.fixed((q,), readout.error[None]) for q, readout in readouts.items()]
        confusions = {qubit: readout.confusion[None] for qubit, readout in readouts.items()}
        angles = np.reshape(columns, (len(columns), self._rows))
        return sampled_means(channels, angles, confusions, [setting.reads], shots, rng, advance)

    def _by_propagation(
        self,
        rows: Unframed,
        found: Propagation,
        shots: int,
        rng: np.random.Generator,
        advance: Callable[[float], None],
    ) -> Array:
        distinct, which = _distinct(rows.angles)
        runs = []
        for run in found.means(rows.angles[:, distinct]):
            runs.append(run)
            advance(len(run) * self._rows / len(distinct))
        setting = self._setting
        means = np.vstack(runs)[which] * setting.signs(rows.flips[list(setting.qubits)].T)
        # A reading of ±1 has the mean offset + gain · Z.
        responses = np.array(
            [
                [1, -1] @ own.confusion @ OUTCOMES @ own.error
                for own in self._noise.readouts(setting.qubits)
            ]
        )
        offset, gain = (np.where(setting.reads.T, responses[:, i], 1).prod(axis=1) for i in (0, 3))
        return 2 * rng.binomial(shots, ((1 + offset + gain * means) / 2).clip(0, 1)) / shots - 1

    @cached_property
    def _gates(self) -> list[Gate] | None:
        """Those that bear on the outcome, or None if one of them is for Aer alone."""
        circuit, measured = self._setting.circuit, self._setting.qubits
        index = {qubit: place for place, qubit in enumerate(circuit.qubits)}.__getitem__
        cone, gates = set(measured), []
        for step in reversed(circuit.data[: -len(measured)]):
            qubits = tuple(map(index, step.qubits))
            if step.clbits or step.is_control_flow():
                return None
            if step.name != "barrier" and not cone.isdisjoint(qubits):
                gates.append(gate := Gate(step.operation, qubits))
                if not has_matrix(gate) or (step.name == "delay" and step.is_parameterized()):
                    return None
                cone.update(qubits)
        return gates[::-1]

    @cached_property
    def _state_size(self) -> float:
        """The numbers in a state of the transfer matrices, or infinity if they cannot be used."""
        gates, measured = self._gates, self._setting.qubits
        if gates is None or len({q for gate in gates for q in gate.qubits}) > _MAX_QUBITS:
            return math.inf
        if any(gate.name not in ROTATIONS and gate.operation.is_parameterized() for gate in gates):
            return math.inf
        size = largest_state([gate.qubits for gate in gates], measured)
        limit = _MAX_PURE_STATE if self._noise.is_ideal else _MAX_NOISY_STATE
        return size if size <= limit else math.inf

    @cached_property
    def _reads(self) -> Array:
        reads = np.zeros((self._setting.circuit.num_qubits, self._setting.reads.shape[1]), bool)
        reads[list(self._setting.qubits)] = self._setting.reads
        return reads

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self._setting)

    def _angles(self, gate: Gate, index: int) -> Array:
        return self._columns.of(gate.operation.params[index])

    def _has_only(self, names: frozenset[str]) -> bool:
        return self._gates is not None and all(gate.name in names for gate in self._gates)

    def _matrices(self, rotations: Any) -> list[Array]:
        """Of the gates with their noise. Those named are turned by zero, which leaves the noise."""
        unturned: dict[tuple[str, str | None], Any] = {}
        gates = []
        for operation, qubits in self._gates or ():
            if operation.name in rotations:
                if (key := (operation.name, operation.label)) not in unturned:
                    unturned[key] = operation.base_class(*[0] * len(operation.params), label=key[1])
                operation = unturned[key]
            gates.append(Gate(operation, qubits))
        return self._noise.matrices(gates)

    def _errors(self) -> Iterator[Array]:
        """The transfer matrix of the noise after each gate."""
        for gate, matrix in zip(self._gates or (), self._matrices(_gates.ROTATIONS), strict=True):
            yield matrix @ ideal_matrix(gate.name).T if gate.name in CLIFFORDS else matrix

    def _fidelities(self) -> list[Array]:
        return [error.diagonal() for error in self._errors()]

    def _is_coherent(self) -> bool:
        """Whether twirling the noise would take more from it than relaxation's pull towards 0."""
        if self._noise.is_listed or self._noise.is_ideal:
            return False
        return any(np.abs(error[_COHERENT[len(error)]]).max() > 1e-9 for error in self._errors())

    def _unframed(self, fidelities: Sequence[Array]) -> Unframed:
        def steps() -> Iterator[tuple[Step, Array | None]]:
            for gate, noise in zip(self._gates or (), fidelities, strict=True):
                rotations = _gates.ROTATIONS.get(gate.name, ())
                if not rotations:
                    name = gate.name if gate.name in CLIFFORDS else "id"
                    yield Step(name, gate.qubits, None, noise), None
                for count, (index, name) in enumerate(rotations, 1):
                    own = noise if count == len(rotations) else np.ones(len(noise))
                    yield Step(name, gate.qubits, None, own), self._angles(gate, index)

        return unframed(steps(), self._setting.circuit.num_qubits, self._rows)

    def _propagates(self) -> bool:
        """Found without the noise, which takes longer to work out and changes no operator."""
        if not self._has_only(_PROPAGATED) or self._is_coherent():
            return False
        rows = self._unframed([np.ones(4 ** len(gate.qubits)) for gate in self._gates or ()])
        return propagation(rows.steps, self._reads, math.inf) is not None

    def _refusal(self) -> SpectralError:
        if not self._has_only(_PROPAGATED):
            cause = "Pauli propagation takes only Clifford gates, rotations and delays"
        elif self._is_coherent():
            cause = "Pauli propagation would leave out the coherent errors of this noise model"
        else:
            cause = "too many Pauli operators occur in it to follow them all"
        return SpectralError(
            f"This circuit cannot be simulated: {self._aer.obstacle}, and {cause}.\n"
            "To rehearse it, use fewer qubits or layers, or terms on fewer qubits.\n"
            "estimator.plan(pubs) still works, and a real device has no such limit."
        )


def _distinct(angles: Array) -> tuple[list[int], Array]:
    """The first of each set of equal rows, and which of those sets every row is in."""
    sets: dict[bytes, int] = {}
    rounded = np.ascontiguousarray(angles.T).round(11) + 0.0
    which = np.array([sets.setdefault(row.tobytes(), len(sets)) for row in rounded])
    return np.unique(which, return_index=True)[1].tolist(), which


# The entries of a transfer matrix that neither Pauli noise nor relaxation has, by its size.
_RELAXING = np.eye(4) + np.eye(4, k=-3)
_COHERENT = {4: _RELAXING == 0, 16: np.kron(_RELAXING, _RELAXING) == 0}
