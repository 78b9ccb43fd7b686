"""Observables as weighted Pauli terms, and terms as measurement bases."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp

from qiskit_spectral._errors import SpectralError

MAX_TERMS = 20_000

Terms = dict[str, float]


class Observables(ObservablesArray):
    """Also takes an observable that is zero, as the gradient of a constant is."""

    @classmethod
    def coerce_observable(cls, observable: Any) -> SparseObservable:
        try:
            return super().coerce_observable(observable)
        except ValueError:
            if (zero := _as_zero(observable)) is None:
                raise
            return zero


def _as_zero(observable: Any) -> SparseObservable | None:
    if isinstance(observable, Mapping) and observable:
        parts = [SparseObservable(term) * weight for term, weight in observable.items()]
        observable = sum(parts[1:], parts[0])
    if not isinstance(observable, SparsePauliOp | SparseObservable):
        return None
    simplified = SparseObservable(observable).simplify()
    return None if simplified.num_terms else simplified


def pauli_terms(observable: SparseObservable) -> Terms:
    """The weight of each Pauli label, with projectors expanded."""
    entries = observable.to_sparse_list()
    projectors = [len(letters) - sum(map(letters.count, "XYZ")) for letters, _, _ in entries]
    if (count := sum(2**number for number in projectors)) > MAX_TERMS:
        raise SpectralError(
            f"The observable expands to {count:,} Pauli terms and the limit is {MAX_TERMS:,}. "
            "Split it, or drop its smallest terms."
        )
    terms: Terms = {}
    for letters, qubits, weight in observable.as_paulis().to_sparse_list():
        label = ["I"] * observable.num_qubits
        for letter, qubit in zip(letters, qubits, strict=True):
            label[-1 - qubit] = letter
        key = "".join(label)
        terms[key] = terms.get(key, 0.0) + weight.real
    if not all(map(math.isfinite, terms.values())):
        raise SpectralError("The observable has a NaN or infinite weight. Make it finite.")
    return {label: weight for label, weight in terms.items() if weight}


def read_observable(circuit: QuantumCircuit, observable: Any) -> Terms:
    """The terms of one observable, given in any form that an estimator takes."""
    array = Observables.coerce(observable)
    if array.size != 1:
        raise SpectralError(f"Expected one observable, got an array of shape {array.shape}.")
    check_width(circuit, array.num_qubits)
    return pauli_terms(array.sparse_observables_array().item())


def check_width(circuit: QuantumCircuit, observable_qubits: int) -> None:
    if observable_qubits != circuit.num_qubits:
        raise SpectralError(
            f"The circuit has {circuit.num_qubits} qubits and the observable has "
            f"{observable_qubits}. If the circuit is transpiled, pass "
            "observable.apply_layout(circuit.layout)."
        )


def is_identity(label: str) -> bool:
    return not label.strip("I")


def moved(label: str, positions: Sequence[int] | None, width: int) -> str:
    """A term on ``width`` qubits, with the letter of qubit i at ``positions[i]``."""
    if positions is None:
        return label
    letters = ["I"] * width
    for position, letter in zip(positions, reversed(label), strict=True):
        letters[-1 - position] = letter
    return "".join(letters)


def short_label(label: str) -> str:
    """A term written as ``Z0 X3``, since its label can have 156 letters."""
    return " ".join(f"{letter}{qubit}" for qubit, letter in enumerate(label[::-1]) if letter != "I")


def measurement_bases(labels: Sequence[str]) -> list[tuple[str, ...]]:
    """Group terms that commute qubit by qubit, as Qiskit's estimators do."""
    if not labels:
        return []
    if len(labels) > 3000:
        return _first_fit(labels)
    groups = PauliList(sorted(labels)).group_qubit_wise_commuting()
    return sorted(tuple(sorted(group.to_labels())) for group in groups)


def _first_fit(labels: Sequence[str]) -> list[tuple[str, ...]]:
    """Qiskit compares all pairs of terms at once, which takes gigabytes for very many."""
    axes, occupied = str.maketrans("IXYZ", "0123"), str.maketrans("IXYZ", "0333")
    bases: list[tuple[int, int, list[str]]] = []
    for label in sorted(labels, key=lambda label: (label.count("I"), label)):
        axis, used = int(label.translate(axes), 4), int(label.translate(occupied), 4)
        for index, (basis, taken, members) in enumerate(bases):
            if not (axis ^ basis) & used & taken:
                bases[index] = basis | axis, taken | used, [*members, label]
                break
        else:
            bases.append((axis, used, [label]))
    return [tuple(members) for _, _, members in bases]
