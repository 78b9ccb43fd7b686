"""The errors that a target lists, read from it and put back into it."""

from collections.abc import Mapping
from copy import deepcopy

from qiskit.transpiler import InstructionProperties, Target

from qiskit_spectral.circuits._chip import Place

# The listed error of each instruction on some qubits.
Calibration = Mapping[Place, float]


def calibration_of(target: Target) -> Calibration:
    """Return every error that a target lists."""
    return {
        (name, qubits): float(properties.error)
        for name in target
        for qubits, properties in target[name].items()
        if qubits and properties and properties.error is not None
    }


def with_calibration(target: Target, calibration: Calibration) -> Target:
    """Return a copy of a target with these errors. It keeps its instructions and their times."""
    changed = deepcopy(target)
    for (name, qubits), error in calibration.items():
        if name in target and (listed := target[name].get(qubits)):
            properties = InstructionProperties(listed.duration, error)
            changed.update_instruction_properties(name, qubits, properties)
    return changed
