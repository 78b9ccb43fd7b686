"""The conditions under which a circuit's coefficients are all 0 or ±1."""

from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._observables import read_observable
from qiskit_spectral.circuits._template import Template


def check_roundable(circuit: QuantumCircuit, observable: Any) -> None:
    if obstacle := _obstacle(circuit, observable):
        raise SpectralError(
            f"Rounding would be wrong here: {obstacle}. Use band_pass or threshold instead."
        )


def _obstacle(circuit: QuantumCircuit, observable: Any) -> str | None:
    template = Template.of(circuit)
    template.check_spectrum()
    slopes = template.slopes
    per_rotation = np.diff(slopes.indptr)
    if (per_rotation == 0).any() or np.abs(np.sin(2 * template.offsets)).max(initial=0) > 1e-9:
        return "the circuit has a fixed angle that is not Clifford"
    if (per_rotation > 1).any():
        return "an angle depends on several parameters"
    if (uses := np.bincount(slopes.indices, minlength=1)).max() > 1:
        return f"parameter {template.parameter_names[uses.argmax()]} turns {uses.max()} rotations"
    if not np.allclose(np.abs(slopes.data), 1):
        return "an angle is a multiple of its parameter other than ±1"
    if observable is not None:
        weights = list(read_observable(circuit, observable).values())
        if len(weights) != 1 or not np.isclose(abs(weights[0]), 1):
            return "the observable is not one Pauli operator of weight ±1"
    return None
