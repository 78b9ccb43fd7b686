"""Fake and Aer backends, simulated on the qubits in use alone."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import digest, generator
from qiskit_spectral.circuits._targets import misfit
from qiskit_spectral.devices._backend import BackendEstimator
from qiskit_spectral.devices._identity import is_instance
from qiskit_spectral.devices._noise import Noise
from qiskit_spectral.devices._settings import Setting, active_qubits
from qiskit_spectral.devices._transfer import ROTATIONS, Channel, chances, largest_state

_SIMULATING = ("AerBackend.run", "FakeBackendV2.run", "GenericBackendV2.run")
# The largest state, in numbers, and the most qubits that the transfer matrices take on. Beyond
# them Aer's trajectories are quicker; so is its statevector, much sooner, where there is no noise.
_MAX_NOISY_STATE, _MAX_PURE_STATE, _MAX_QUBITS = 4**11, 4**7, 30
# Of outcomes, counted at a time.
_MAX_COUNTS = 1 << 22


def is_simulated(backend: BackendV2) -> bool:
    """Whether its ``run`` is Aer's, or a fake's. A subclass with its own may do anything."""
    return type(backend).run.__qualname__ in _SIMULATING and "run" not in vars(backend)


class SimulatorEstimator(BackendEstimator):
    """Real shots under the backend's own noise model. Each job gets fresh ones, even if seeded."""

    def __init__(self, backend: BackendV2, seed: int | None = None) -> None:
        super().__init__(backend)
        own = getattr(backend.options, "seed_simulator", None)
        self._seed = np.random.SeedSequence(seed if own is None else own).entropy
        self._repeats: Counter[str] = Counter()
        self._noise: tuple[Any, frozenset[int], Noise] | None = None

    def submit(self, settings: Sequence[Setting], shots: int) -> None:
        for setting in settings:
            # The noise model would let such a gate run without noise.
            if lacking := misfit(setting.circuit, self.target):
                raise SpectralError(f"{self.backend.name} has no {lacking}. Transpile for it.")

    def read(self, job: Any, settings: Sequence[Setting], shots: int) -> list[Array]:
        noise = self._noise_on({q for own in settings for q in active_qubits(own.circuit)})
        # Named by the rows, so that the order in which threads run changes no seeded result.
        self._repeats[name := digest(shots, *(own.values for own in settings))] += 1
        rng = generator(self._seed, name, self._repeats[name])
        return [self._means(own, noise, shots, rng) for own in settings]

    def _noise_on(self, qubits: set[int]) -> Noise:
        model = getattr(self.backend.options, "noise_model", None)
        source, known, noise = self._noise or (None, frozenset(), None)
        if model is not None or _is_aer(self.backend):
            noise = noise if noise and source is model else Noise(model)
        elif noise is None or source is not None or not known >= qubits:
            noise = Noise.of_target(self.target, known := known | qubits)
        self._noise = model, known, noise
        return noise

    def _means(self, setting: Setting, noise: Noise, shots: int, rng: np.random.Generator) -> Array:
        if (channels := _channels(setting, noise)) is None:
            return self._means_by_aer(setting, noise, shots, rng)
        confusions = {qubit: noise.confusion(qubit) for qubit in setting.qubits}
        signs = setting.signs(np.array(list(itertools.product((0, 1), repeat=len(confusions)))))
        means, step = [], max(1, _MAX_COUNTS // len(signs))
        for start in range(0, rows := len(setting.values), step):
            part = slice(start, start + step)
            own = [c if c.angles is None else c._replace(angles=c.angles[part]) for c in channels]
            counts = rng.multinomial(shots, chances(own, confusions, min(step, rows - start)))
            means.append(counts @ signs / shots)
        return np.vstack(means)

    def _means_by_aer(
        self, setting: Setting, noise: Noise, shots: int, rng: np.random.Generator
    ) -> Array:
        from qiskit_aer import AerSimulator

        simulator = self.backend if _is_aer(self.backend) else AerSimulator(noise_model=noise.model)
        circuit, width = _without_idlers(setting.circuit), len(setting.qubits)
        options: dict[str, Any] = {"shots": shots, "seed_simulator": int(rng.integers(1 << 31))}
        if circuit.parameters and all(map(_aer_can_bind, circuit.data)):
            circuits = [circuit]
            columns = setting.values.T.tolist()
            options["parameter_binds"] = [dict(zip(circuit.parameters, columns, strict=True))]
        else:
            circuits = [circuit.assign_parameters(row) for row in setting.values]
        result, means = simulator.run(circuits, **options).result(), []
        for row in range(len(setting.values)):
            counts = result.get_counts(row)
            bits = np.array([list(key[:width][::-1]) for key in counts]) == "1"
            means.append(np.array(list(counts.values())) @ setting.signs(bits) / shots)
        return np.array(means)


def _channels(setting: Setting, noise: Noise) -> list[Channel] | None:
    """The gates that bear on the outcome, or None if the circuit is better left to Aer."""
    circuit, standard = setting.circuit, get_standard_gate_name_mapping()
    cone, steps = set(setting.qubits), []
    for step in reversed(circuit.data[: -len(setting.qubits)]):
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        if step.clbits or step.is_control_flow():
            return None
        if step.name != "barrier" and not cone.isdisjoint(qubits):
            varies = step.is_parameterized() and step.name not in ROTATIONS
            if varies or len(qubits) > 2 or step.name not in standard:
                return None
            cone.update(qubits)
            steps.append((step.operation, qubits))
    steps.reverse()
    size = largest_state([qubits for _, qubits in steps], setting.qubits)
    limit = _MAX_NOISY_STATE if noise.model else _MAX_PURE_STATE
    if size > limit or len(cone) > _MAX_QUBITS or noise.precedes_measurements:
        return None
    # A rotation by zero leaves its noise alone.
    unturned = [
        (gate.base_class(0, label=gate.label) if gate.name in ROTATIONS else gate, qubits)
        for gate, qubits in steps
    ]
    columns = dict(zip(circuit.parameters, setting.values.T, strict=True))
    return [
        Channel(gate.name, qubits, matrix, _angles(gate, columns, len(setting.values)))
        for (gate, qubits), matrix in zip(steps, noise.matrices(unturned), strict=True)
    ]


def _angles(gate: Any, columns: dict[Parameter, Array], rows: int) -> Array | None:
    if gate.name not in ROTATIONS:
        return None
    (angle,) = gate.params
    if isinstance(angle, Parameter):
        return columns[angle]
    if not isinstance(angle, ParameterExpression):
        return np.full(rows, float(angle))
    points = ({own: columns[own][row] for own in angle.parameters} for row in range(rows))
    return np.array([float(angle.bind_all(point)) for point in points])


def _aer_can_bind(step: CircuitInstruction) -> bool:
    """It binds ``cp`` wrongly, and knows a delay's noise only from a number."""
    if step.is_control_flow():
        return False
    return not step.is_parameterized() or step.name in ROTATIONS - {"cp"} | {"u", "r"}


def _without_idlers(circuit: QuantumCircuit) -> QuantumCircuit:
    """Aer drops a qubit that has no instruction, but would simulate one that waits."""
    active = {circuit.qubits[index] for index in active_qubits(circuit)}
    kept = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name != "barrier" and active.issuperset(step.qubits):
            kept.append(step, copy=False)
    return kept


def _is_aer(backend: BackendV2) -> bool:
    return is_instance(backend, "qiskit_aer.backends.aerbackend", "AerBackend")
