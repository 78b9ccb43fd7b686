"""A diagonal cost operator: its size, the order of its terms, and its samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import BitArray
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import QuasiDistribution

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.algorithms._operators import pauli_sum, split_identity, unit_of


@dataclass(frozen=True, eq=False)
class DiagonalCost:
    """H = ``constant`` + ``varying``, a weighted sum of products of Z."""

    constant: float
    varying: SparsePauliOp

    @classmethod
    def of(cls, operator: Any) -> DiagonalCost:
        """Read a user's operator, and order its terms so that many can run at the same time."""
        whole = pauli_sum(operator)
        if len(others := whole.paulis[whole.paulis.x.any(axis=1)]):
            raise SpectralError(
                f"QAOA needs a diagonal operator, of I and Z alone, but {others[0]} is a term. Use "
                "VQE with SpectralOptimizer."
            )
        constant, varying = split_identity(whole)
        return cls(constant, varying[_parallel_order(varying)])

    @property
    def unit(self) -> float:
        """The largest weight of a varying term."""
        return unit_of(self.varying)

    @property
    def unit_terms(self) -> SparsePauliOp:
        """The varying part over ``unit``, which is the same for every scale of the cost."""
        # Division leaves the last digits to chance, and they would seed the estimator's draws.
        weights = [float(f"{weight:.13g}") for weight in self.varying.coeffs.real / self.unit]
        return SparsePauliOp(self.varying.paulis, weights)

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

    @property
    def order(self) -> float:
        """The mean number of qubits in a term, in proportion to the squared weights."""
        sizes = self.varying.paulis.z.sum(axis=1)
        return float(np.average(sizes, weights=self.varying.coeffs.real**2))

    def varying_at(self, bits: Array) -> Array:
        """Return the varying part for each row of ``bits``, whose column i is qubit i."""
        values = np.zeros(len(bits))
        for acts_on, weight in zip(self.varying.paulis.z, self.varying.coeffs.real, strict=True):
            values += np.where(np.logical_xor.reduce(bits[:, acts_on], axis=1), -weight, weight)
        return values

    def best_of(self, samples: Mapping[str, float]) -> dict[str, Any]:
        """The cheapest bitstring, and of several the likeliest, as ``best_measurement`` has it."""
        bitstrings = sorted(samples, key=samples.__getitem__, reverse=True)
        bits = BitArray.from_samples(bitstrings, self.varying.num_qubits).to_bool_array("little")
        values = self.varying_at(bits)
        # Equal costs can differ in their last digits.
        best = np.argmax(values <= values.min() + 1e-12 * abs(self.varying.coeffs).sum())
        return {
            "state": int(bitstrings[best], 2),
            "bitstring": bitstrings[best],
            "value": self.constant + float(values[best]),
            "probability": samples[bitstrings[best]],
        }


def _parallel_order(terms: SparsePauliOp) -> Array:
    """Give each term the first time slot in which its qubits are free, and sort by slot."""
    slots: list[int] = []
    taken: list[set[int]] = [set() for _ in range(terms.num_qubits)]
    for acts_on in terms.paulis.z:
        calendars = [taken[qubit] for qubit in np.flatnonzero(acts_on)]
        busy = set().union(*calendars)
        slots.append(min(set(range(len(busy) + 1)) - busy))
        for calendar in calendars:
            calendar.add(slots[-1])
    return np.argsort(slots, kind="stable")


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
