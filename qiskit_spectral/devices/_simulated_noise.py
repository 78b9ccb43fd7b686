"""What the planner needs to know of a simulator's noise model."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Instruction
from qiskit.providers import BackendV2
from qiskit.quantum_info import PTM, Kraus

from qiskit_spectral.devices._models import noise_source

# Instructions of an error that never turn one Pauli operator into another.
_STOCHASTIC = frozenset({"id", "x", "y", "z", "pauli", "reset"})
_NEGLIGIBLE = 1e-9


class SimulatedNoise:
    """Reads a noise model when it is first asked, and only once.

    Args:
        source: An Aer noise model, a simulated backend, or None for no noise.
    """

    def __init__(self, source: Any) -> None:
        self._source = source

    @cached_property
    def is_absent(self) -> bool:
        """Whether the simulator has no noise at all."""
        return self._model is None or (hasattr(self._model, "is_ideal") and self._model.is_ideal())

    @cached_property
    def is_coherent(self) -> bool:
        """Whether any error is coherent, which only twirling can tame."""
        # The listed noise of a fake backend is relaxation and depolarisation.
        model = self._model
        errors = _errors_in(vars(model)) if hasattr(model, "add_quantum_error") else ()
        operations = (step.operation for e in errors for case in e.circuits for step in case.data)
        # A composed error repeats each of its channels in many of its cases.
        channels = {
            (operation.name, np.asarray(operation.params).tobytes()): operation
            for operation in operations
            if operation.name not in _STOCHASTIC
        }
        return any(map(_mixes_paulis, channels.values()))

    @cached_property
    def _model(self) -> Any:
        return noise_source(self._source) if isinstance(self._source, BackendV2) else self._source


def _errors_in(held: Any) -> Iterator[Any]:
    if isinstance(held, dict):
        for value in held.values():
            yield from _errors_in(value)
    elif hasattr(held, "circuits"):
        yield held


def _mixes_paulis(operation: Instruction) -> bool:
    """Return whether a channel turns any Pauli operator, the identity aside, into another."""
    channel = Kraus(list(operation.params)) if operation.name == "kraus" else operation
    transfer = PTM(channel).data[1:, 1:]
    return bool(np.abs(transfer - np.diag(np.diag(transfer))).max() > _NEGLIGIBLE)
