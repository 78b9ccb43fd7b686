"""The noise that a bare run shows, beside the noise that the backend's calibration lists."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.transpiler import Target

from qiskit_spectral._check._bare import Estimates, simulate_bare
from qiskit_spectral._check._cases import Case
from qiskit_spectral.estimators._spectral import SpectralEstimator

# So many that the simulation's shot noise is a tenth of the device's at most.
_LISTED_SHOTS = 2_000_000
_FLIPS = ("prob_meas1_prep0", "prob_meas0_prep1")


class Loss(NamedTuple):
    """The share of the exact values that noise takes away, and its standard deviation."""

    share: float
    std: float


def loss_of(case: Case, bare: Estimates) -> Loss:
    """Return 1 − s, for the least-squares slope s of the bare values against the exact ones."""
    weights = case.exact / np.sum(case.exact**2)
    return Loss(float(1 - weights @ bare.values), float(np.linalg.norm(weights * bare.stds)))


def listed_losses(target: Target, cases: Sequence[Case], details: Any = None) -> list[float]:
    """Return the loss of each case on a simulator that has the target's listed errors alone.

    Each gate depolarises, and each readout flips, at its listed rate. No mitigated value uses this.

    Args:
        details: The backend's ``properties()``, which tell the misreading of 0 from that of 1.
    """
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    in_use = {qubit for case in cases for qubit in case.qubits}
    model = NoiseModel(basis_gates=list(target.operation_names))
    for name in {"measure", "sx"}.union(*(case.circuit.count_ops() for case in cases)):
        for qubits, properties in target.get(name, {}).items():
            if not (in_use.issuperset(qubits) and (error := getattr(properties, "error", None))):
                continue
            if name == "measure":
                listed = details.qubit_property(qubits[0]) if details else {}
                up, down = (listed.get(flip, [error])[0] for flip in _FLIPS)
                model.add_readout_error([[1 - up, up], [down, 1 - down]], qubits)
            else:
                # A listed error is an average infidelity, (d − 1)/d of the depolarising strength.
                strength = min(error / (1 - 2.0 ** -len(qubits)), 1)
                model.add_quantum_error(depolarizing_error(strength, len(qubits)), name, qubits)
    simulator = AerSimulator(target=target, noise_model=model)
    estimator = SpectralEstimator.from_backend(simulator, seed=0).inner
    return [loss_of(case, simulate_bare(estimator, case, _LISTED_SHOTS)).share for case in cases]
