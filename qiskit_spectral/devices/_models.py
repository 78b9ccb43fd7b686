"""Which Aer noise model a simulated backend's own ``run`` would use."""

from collections.abc import Hashable, Set
from copy import copy
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target

from qiskit_spectral._hashing import digest

# The name of an instruction, and its qubits.
Place = tuple[str, tuple[int, ...]]

_SIMULATING = ("AerBackend.run", "FakeBackendV2.run", "GenericBackendV2.run")
_FAKES = frozenset({"FakeBackendV2", "GenericBackendV2"})
# For each fake: the mark of the model that it held when last asked, and whether that was its own.
_VERDICTS: WeakKeyDictionary[BackendV2, tuple[str, bool]] = WeakKeyDictionary()


def is_simulated(backend: BackendV2) -> bool:
    """Whether its ``run`` is Aer's, or a fake's. A subclass with its own may do anything."""
    return type(backend).run.__qualname__ in _SIMULATING and "run" not in vars(backend)


class Listing:
    """The noise that a fake backend gives itself when it first runs.

    A large chip's whole model takes many seconds to build, so it is built a few gates at a time.
    """

    def __init__(self, backend: BackendV2) -> None:
        self._backend = backend
        # IBM's fakes read their calibration file, which has more in it than their target.
        self.properties = backend.properties() if hasattr(backend, "properties") else None

    def model(self, places: Set[Place] | None = None) -> Any:
        """Return a noise model of these instructions, or of all. ``relaxed`` covers delays."""
        from qiskit_aer.noise import NoiseModel
        from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors

        # NoiseModel.from_backend swaps the process's warning filters, which is not safe on a
        # job's thread.
        model, properties = NoiseModel([]), copy(self.properties)
        if properties is None:
            region = _region(self._backend.target, places)
            readout_errors, gates = (
                basic_device_readout_errors(target=region),
                region.operation_names,
            )
            gate_errors = basic_device_gate_errors(
                target=region, thermal_relaxation=self.lifetimes is not None
            )
        else:
            if places is not None:
                properties.gates = [
                    gate for gate in properties.gates if (gate.gate, tuple(gate.qubits)) in places
                ]
            readout_errors = basic_device_readout_errors(properties)
            gate_errors = basic_device_gate_errors(properties)
            gates = self._backend.configuration().basis_gates
        for qubits, error in readout_errors:
            if places is None or ("measure", tuple(qubits)) in places:
                model.add_readout_error(error, qubits)
        for name, qubits, error in gate_errors:
            model.add_quantum_error(error, name, qubits)
        model.add_basis_gates(sorted(gates))
        return model

    def relaxed(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return the circuit with the relaxation of each delay written in after that delay."""
        from qiskit_aer.noise import RelaxationNoisePass

        if self.lifetimes is None or "delay" not in circuit.count_ops():
            return circuit
        t1s, t2s = zip(*self.lifetimes, strict=True)
        return RelaxationNoisePass(list(t1s), list(t2s), self._backend.target.dt, Delay)(circuit)

    @cached_property
    def lifetimes(self) -> list[tuple[float, float]] | None:
        """T1 and T2 of each qubit, or None if delays are free of noise."""
        listed = self._backend.target.qubit_properties or ()
        times = [(qubit.t1, qubit.t2) for qubit in listed]
        # One missing figure in the file leaves the delays of all qubits without noise.
        if not times or (self.properties is not None and any(None in pair for pair in times)):
            return None
        return [(t1 or np.inf, min(t2 or np.inf, 2 * (t1 or np.inf))) for t1, t2 in times]


def noise_source(backend: Any) -> Any:
    """A ``Listing`` if a fake has the noise that it comes with, else its noise model or None."""
    return Listing(backend) if _has_listed_noise(backend) else _held(backend)


def chosen_model(backend: Any) -> Any:
    """The noise model that a backend holds, unless it is the one that a fake gave itself."""
    return None if _has_listed_noise(backend) else _held(backend)


def noise_mark(backend: Any) -> Hashable:
    """Quick to find, and changes when the backend's noise is replaced or edited in place."""
    if not _has_listed_noise(backend):
        return model_mark(_held(backend))
    if not isinstance(backend, GenericBackendV2):
        return "listed"
    target = backend.target
    gates = [
        (listed.error, listed.duration)
        for name in target
        for listed in target[name].values()
        if listed
    ]
    return digest(gates, [(qubit.t1, qubit.t2) for qubit in target.qubit_properties or ()])


def model_mark(model: Any) -> str:
    """Differs after any edit of a noise model, without the seconds that ``to_dict`` may take."""
    return digest(_contents(model))


def of_noise_model(model: Any) -> str:
    """A hash of its errors that is the same in every process. Stores file records under it."""
    if not _is_model(model):
        # IonQ's is the name of a machine.
        return digest(model)
    errors = model.to_dict(serializable=True)["errors"]
    # Aer gives each error a random id.
    return digest(sorted(repr({**error, "id": None}) for error in errors))


def _contents(value: Any) -> Any:
    if isinstance(value, dict):
        return [(key, _contents(entry)) for key, entry in value.items()]
    if isinstance(value, np.ndarray):
        return value.tolist()
    if _is_model(value):
        return _contents(vars(value))
    if isinstance(value, list):
        return len(value)
    if isinstance(value, str):
        return value
    # An error never changes. Composing two makes a third, with an id of its own.
    return getattr(value, "id", None) or _contents(getattr(value, "probabilities", {}))


def _is_model(value: Any) -> bool:
    return hasattr(value, "add_quantum_error")


def _held(backend: Any) -> Any:
    return getattr(getattr(backend, "options", None), "noise_model", None)


def _has_listed_noise(backend: Any) -> bool:
    if _FAKES.isdisjoint(kind.__name__ for kind in type(backend).__mro__):
        return False
    if (model := _held(backend)) is None:
        # Once it has run, a fake whose model is taken away stays without noise.
        return not any(isinstance(held, BackendV2) for held in vars(backend).values())
    mark, (known, verdict) = model_mark(model), _VERDICTS.get(backend, (None, False))
    if mark == known:
        return verdict
    # A fake's own errors are all on named qubits, which spares most other models the comparison.
    is_listed = bool(model.noise_qubits or model.is_ideal()) and (
        of_noise_model(model) == of_noise_model(Listing(backend).model())
    )
    _VERDICTS[backend] = mark, is_listed
    return is_listed


def _region(whole: Target, places: Set[Place] | None) -> Target:
    """Return a target with only these instructions of another, for Aer to read."""
    region = Target(None, whole.num_qubits, whole.dt, qubit_properties=whole.qubit_properties)
    for name in whole.operation_names:
        kept = {
            qubits: listed
            for qubits, listed in whole[name].items()
            if qubits and (places is None or (name, qubits) in places)
        }
        if kept:
            region.add_instruction(whole.operation_from_name(name), kept, name)
    return region
