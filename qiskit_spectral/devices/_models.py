"""Which Aer noise model a simulated backend's own ``run`` would use."""

import warnings
from collections.abc import Hashable, Set
from copy import copy
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.providers import BackendV2, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target

from qiskit_spectral._hashing import digest

# The name of an instruction, and its qubits.
Place = tuple[str, tuple[int, ...]]

_FAKES = frozenset({"FakeBackendV2", "GenericBackendV2"})
# For each fake: the mark of the model that it held when last asked, and whether that was its own.
_VERDICTS: WeakKeyDictionary[BackendV2, tuple[str, bool]] = WeakKeyDictionary()


class Listing:
    """The noise that a fake backend gives itself when it first runs.

    A large chip's whole model takes many seconds to build, so it is built a few gates at a time.
    """

    def __init__(self, backend: BackendV2) -> None:
        self._backend = backend
        # IBM's fakes read their calibration file, which has more in it than their target.
        self._properties = backend.properties() if hasattr(backend, "properties") else None

    def model(self, places: Set[Place] | None = None) -> Any:
        """With the errors of these instructions, or of all, and with that of any delay."""
        from qiskit_aer.noise import NoiseModel
        from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors

        target, properties = self._backend.target, copy(self._properties)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*has no QubitProperties")
            if properties is None:
                return NoiseModel.from_backend(_Region(target, places))
            relaxes = self.lifetimes is not None
            model = NoiseModel.from_backend(_Region(target, set()), thermal_relaxation=relaxes)
        if places is not None:
            properties.gates = [g for g in properties.gates if (g.gate, tuple(g.qubits)) in places]
        for qubits, error in basic_device_readout_errors(properties):
            if places is None or ("measure", tuple(qubits)) in places:
                model.add_readout_error(error, qubits)
        for name, qubits, error in basic_device_gate_errors(properties):
            model.add_quantum_error(error, name, qubits)
        model.add_basis_gates(sorted(self._backend.configuration().basis_gates))
        return model

    @cached_property
    def lifetimes(self) -> list[tuple[float, float]] | None:
        """T1 and T2 of each qubit, or None if delays are free of noise."""
        listed = self._backend.target.qubit_properties or ()
        times = [(own.t1, own.t2) for own in listed]
        # One missing figure in the file leaves the delays of all qubits without noise.
        if not times or (self._properties is not None and any(None in own for own in times)):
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
    gates = [(own.error, own.duration) for name in target for own in target[name].values() if own]
    return digest(gates, [(own.t1, own.t2) for own in target.qubit_properties or ()])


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
        return [(key, _contents(own)) for key, own in value.items()]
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
    if _FAKES.isdisjoint(own.__name__ for own in type(backend).__mro__):
        return False
    if (model := _held(backend)) is None:
        # Once it has run, a fake whose model is taken away stays without noise.
        return not any(isinstance(held, BackendV2) for held in vars(backend).values())
    mark, (known, verdict) = model_mark(model), _VERDICTS.get(backend, (None, False))
    if mark == known:
        return verdict
    # A fake's own errors are all on named qubits, which spares most other models the comparison.
    is_own = bool(model.noise_qubits or model.is_ideal()) and (
        of_noise_model(model) == of_noise_model(Listing(backend).model())
    )
    _VERDICTS[backend] = mark, is_own
    return is_own


class _Region(BackendV2):
    """A backend with only some of another's instructions, for Aer to read."""

    max_circuits = None

    def __init__(self, whole: Target, places: Set[Place] | None) -> None:
        super().__init__()
        self._target = Target(
            None, whole.num_qubits, whole.dt, qubit_properties=whole.qubit_properties
        )
        for name in whole.operation_names:
            own = {
                at: listed
                for at, listed in whole[name].items()
                if at and (places is None or (name, at) in places)
            }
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
