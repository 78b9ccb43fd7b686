"""A diagonal cost operator: its QAOA circuits, the scale of their angles, and its samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import qaoa_ansatz
from qiskit.primitives import BitArray
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import QuasiDistribution

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._observables import Observables, is_identity, read_observable


def pauli_sum(operator: Any) -> SparsePauliOp:
    """One operator, in any form that an estimator takes, with real weights and no term twice."""
    width = Observables.coerce(operator).num_qubits
    terms = read_observable(QuantumCircuit(width), operator)
    return SparsePauliOp.from_list(list(terms.items()), num_qubits=width)


@dataclass(frozen=True, eq=False)
class Cost:
    """H = ``constant`` + ``varying``, a weighted sum of products of Z."""

    constant: float
    varying: SparsePauliOp

    @classmethod
    def of(cls, operator: Any) -> Cost:
        whole = pauli_sum(operator)
        if len(others := whole.paulis[whole.paulis.x.any(axis=1)]):
            raise SpectralError(
                f"QAOA needs a diagonal operator, of I and Z alone, but {others[0]} is a term. Use "
                "VQE with SpectralOptimizer."
            )
        terms = [(label, weight) for label, weight in whole.to_list() if not is_identity(label)]
        constant = whole.coeffs[~whole.paulis.z.any(axis=1)].real.sum()
        return cls(float(constant), SparsePauliOp.from_list(terms, num_qubits=whole.num_qubits))

    @property
    def is_constant(self) -> bool:
        return not self.varying.coeffs.any()

    @property
    def field(self) -> float:
        """The typical size σ of the terms on one qubit together. One layer does best near γ = 1/2σ.

        σ² is the sum of the squared weights on a qubit, averaged over the qubits in proportion to
        that sum, since the heavy terms decide the energy.
        """
        squares = self.varying.coeffs.real**2 @ self.varying.paulis.z
        return float(np.sqrt(squares @ squares / squares.sum()))

    def circuit(self, layers: int) -> QuantumCircuit:
        """``qaoa_ansatz``, with the terms in an order that lets many run at the same time."""
        slots: list[int] = []
        taken: list[set[int]] = [set() for _ in range(self.varying.num_qubits)]
        for acts_on in self.varying.paulis.z:
            calendars = [taken[qubit] for qubit in np.flatnonzero(acts_on)]
            busy = set().union(*calendars)
            slots.append(min(set(range(len(busy) + 1)) - busy))
            for calendar in calendars:
                calendar.add(slots[-1])
        return qaoa_ansatz(self.varying[np.argsort(slots, kind="stable")], layers)

    def best_of(self, samples: Mapping[str, float]) -> dict[str, Any]:
        """The cheapest bitstring, and of several the likeliest, as ``best_measurement`` has it."""
        bitstrings = sorted(samples, key=samples.__getitem__, reverse=True)
        bits = BitArray.from_samples(bitstrings, self.varying.num_qubits).to_bool_array("little")
        values = np.full(len(bits), self.constant)
        for acts_on, weight in zip(self.varying.paulis.z, self.varying.coeffs.real, strict=True):
            values += np.where(np.logical_xor.reduce(bits[:, acts_on], axis=1), -weight, weight)
        # Equal costs can differ in their last digits.
        best = np.argmax(values <= values.min() + 1e-12 * abs(self.varying.coeffs).sum())
        return {
            "state": int(bitstrings[best], 2),
            "bitstring": bitstrings[best],
            "value": float(values[best]),
            "probability": samples[bitstrings[best]],
        }


class Samples(QuasiDistribution):
    """The share of the shots that gave each bitstring.

    Its keys are bitstrings, as in the ``eigenstate`` of qiskit-algorithms' QAOA. But
    qiskit-optimization squares the values of a plain dict, and so drops the rare samples.
    """

    def __init__(self, counts: Mapping[str, int]) -> None:
        super().__init__({}, shots := sum(counts.values()))
        self.update({bitstring: count / shots for bitstring, count in counts.items()})

    def binary_probabilities(self, num_bits: int | None = None) -> dict[str, float]:
        return QuasiDistribution(dict(self)).binary_probabilities(num_bits)

    def hex_probabilities(self) -> dict[str, float]:
        return QuasiDistribution(dict(self)).hex_probabilities()
