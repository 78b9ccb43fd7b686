"""The noise on the gates of IBM's fakes, in closed form.

Aer takes milliseconds to build the error of one gate, and a tiled circuit has hundreds.
"""

from functools import lru_cache, reduce
from typing import Any

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._gates import Gate
from qiskit_spectral.simulators._transfer import ROTATIONS, rotation_parts

_STANDARD = get_standard_gate_name_mapping()


class Calibration:
    """A fake's calibration file, read as Aer's noise model reads it.

    A gate depolarises, and then its qubits relax for as long as it lasts. The depolarising makes up
    what relaxation lacks of the listed error.
    """

    def __init__(self, properties: Any) -> None:
        from qiskit_aer.noise.device import (
            gate_param_values,
            readout_error_values,
            thermal_relaxation_values,
        )

        listed = gate_param_values(properties)
        self._gates = {(name, tuple(at)): (time, error) for name, at, time, error in listed}
        lifetimes = thermal_relaxation_values(properties)
        self._lifetimes = [(t1, min(t2, 2 * t1)) for t1, t2, _ in lifetimes]
        self._misreadings = readout_error_values(properties)

    def covers(self, gate: Gate) -> bool:
        """Whether ``matrix`` takes this gate. Aer finds a labelled gate's noise by its label."""
        return gate.name not in ("reset", "delay") and gate.operation.label is None

    def matrix(self, gate: Gate) -> Array:
        """Return the transfer matrix of a gate with its noise."""
        ideal = _ideal(gate.name, *map(float, gate.operation.params))
        return self.noise(gate.name, gate.qubits) @ ideal

    def confusion(self, qubit: int) -> Array:
        """Return the chance of each reading (row) given each bit (column)."""
        up, down = self._misreadings[qubit] or (0, 0)
        return np.array([[1 - up, down], [up, 1 - down]])

    def noise(self, name: str, qubits: tuple[int, ...]) -> Array:
        """Return the transfer matrix of what follows a gate, or precedes a measurement."""
        time, error = self._gates.get((name, qubits), (0, 0))
        decays = [relaxation(time or 0, *self._lifetimes[qubit]) for qubit in qubits]
        noise, levels = reduce(np.kron, decays[::-1]), 2 ** len(qubits)
        fidelity = (noise.trace() / levels + 1) / (levels + 1)
        excess = min(error or 0, levels / (levels + 1)) - (1 - fidelity)
        if excess > 0:
            depolarised = min(levels * excess / (levels * fidelity - 1), 1 / (1 - levels**-2))
            noise[:, 1:] *= 1 - depolarised
        return noise


def relaxation(time: float, t1: float, t2: float) -> Array:
    """Return the transfer matrix of a qubit that waits. The three times are in one unit."""
    along, across = np.exp(-time / np.array([t1, t2]))
    matrix = np.diag([1, across, across, along])
    matrix[3, 0] = 1 - along
    return matrix


@lru_cache(1024)
def _ideal(name: str, *angles: float) -> Array:
    if name in ROTATIONS:
        return np.tensordot([1, np.cos(angles[0]), np.sin(angles[0])], rotation_parts(name), 1)
    return PTM(_STANDARD[name].base_class(*angles)).data.real
