"""The options of a backend or of its ``run``, as far as they may change what is measured."""

import re
import uuid
from collections.abc import Mapping
from typing import Any

from qiskit.providers import BackendV2

from qiskit_spectral.devices._contents import Unknowable, contents, is_plain
from qiskit_spectral.devices._models import is_simulated, model_mark

# Options that say how many shots are drawn, how they are fetched, or what a job is called.
_HARMLESS = re.compile(
    r"shots|seed|memory|parallel|executor|max_job_size|timeout|period|progress|poll|name|tag|meta"
)


def lasting_text(value: Any) -> str:
    """Return a text that is the same in every process, and never the same for another value."""
    try:
        return repr(value) if is_plain(value) else contents(value)
    except Unknowable:
        return uuid.uuid4().hex


def quick_text(value: Any) -> str:
    """Return a text that changes when the value is replaced, or when a noise model is edited."""
    if hasattr(value, "add_quantum_error"):
        return model_mark(value)
    return repr(value) if is_plain(value) else f"{id(value)} {value!r}"


def bearing(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that may bear on the values, in a fixed order."""
    return {name: options[name] for name in sorted(options) if not _HARMLESS.search(name)}


def changed_options(backend: Any) -> dict[str, Any]:
    """Return those of a backend that are not at their defaults, apart from its noise model."""
    if not isinstance(backend, BackendV2) or not isinstance(backend.options, Mapping):
        return {}
    # Every backend must have this method, though its name is a private one.
    defaults = backend._default_options() or {}
    changed = {
        name: value
        for name, value in backend.options.items()
        if not is_plain(value) or repr(value) != repr(defaults.get(name))
    }
    changed.pop("noise_model", None)
    return bearing(changed)


def details(backend: Any) -> list[object]:
    """Return what ``of_backend`` leaves out: options, and the times that set simulated noise."""
    found: list[object] = [
        (name, lasting_text(value)) for name, value in changed_options(backend).items()
    ]
    if isinstance(backend, BackendV2) and is_simulated(backend):
        target = backend.target
        found += [(qubit.t1, qubit.t2) for qubit in target.qubit_properties or () if qubit]
        found += sorted(
            (name, repr(qubits), listed.duration)
            for name in target.operation_names
            for qubits, listed in target[name].items()
            if listed and listed.duration
        )
    return found
