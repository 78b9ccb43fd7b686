"""A pub as points, Pauli terms, and which observable is wanted at which point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError, finite_array
from qiskit_spectral.circuits._observables import (
    Observables,
    Terms,
    check_width,
    is_identity,
    pauli_terms,
)

MAX_CELLS = 500_000


def coerce_pub(pub: Any, precision: float | None) -> EstimatorPub:
    """Qiskit's coercion, but for zero observables, and with a hint for the commonest mistake."""
    if isinstance(pub, tuple | list) and len(pub) > 1 and isinstance(pub[0], QuantumCircuit):
        circuit, observables = pub[0], Observables.coerce(pub[1])
        if observables.size:
            check_width(circuit, observables.num_qubits)
        # Qiskit's own check of the observables is slow on wide ones, and fails on zero.
        rest = EstimatorPub.coerce((circuit, "I" * circuit.num_qubits, *pub[2:]), precision)
        pub = EstimatorPub(circuit, observables, rest.parameter_values, rest.precision, False)
    coerced = EstimatorPub.coerce(pub, precision)
    if coerced.precision is not None and not np.isfinite(coerced.precision):
        raise SpectralError(f"precision must be finite, not {coerced.precision}.")
    return coerced


@dataclass(frozen=True, eq=False)
class Query:
    """What a pub asks for.

    Attributes:
        observables: The terms of each observable, without the identity.
        constants: The weight of the identity in each.
        points: Shape ``(N, parameters)``.
        point_of: For each cell of the result, flattened, its point.
        observable_of: For each cell, its observable.
    """

    observables: Sequence[Terms]
    constants: Array
    points: Array
    point_of: Array
    observable_of: Array
    shape: tuple[int, ...]
    precision: float | None

    @classmethod
    def of(cls, pub: EstimatorPub, relabel: Any = str, max_cells: float = MAX_CELLS) -> Query:
        """Read a pub. ``relabel`` moves a term to the qubits of the transpiled circuit."""
        if pub.size > max_cells:
            raise SpectralError(
                f"The pub asks for {pub.size:,} values and the limit is {max_cells:,}. Split it."
            )
        bindings, width = pub.parameter_values, pub.circuit.num_parameters
        values = bindings.as_array(pub.circuit.parameters).reshape(bindings.size, width)
        observables = pub.observables.sparse_observables_array()
        point_of, observable_of = np.broadcast_arrays(
            np.arange(bindings.size).reshape(bindings.shape),
            np.arange(observables.size).reshape(observables.shape),
        )
        terms, constants = _split([pauli_terms(o) for o in observables.ravel()], relabel)
        points = finite_array(values, "parameter values")
        cells = point_of.ravel(), observable_of.ravel()
        return cls(terms, constants, points, *cells, point_of.shape, pub.precision)

    @classmethod
    def everywhere(cls, terms: Terms, width: int, precision: float | None, relabel: Any) -> Query:
        """One observable at no point in particular."""
        none = np.zeros(0, dtype=int)
        return cls(*_split([terms], relabel), np.zeros((0, width)), none, none, (0,), precision)

    @cached_property
    def weights(self) -> Terms:
        """Each term's largest weight, with its sign in the longest sum, in a fixed order."""
        largest: Terms = {}
        for terms in sorted(self.observables, key=len):
            for label, weight in terms.items():
                size = max(abs(largest.get(label, 0.0)), abs(weight))
                largest[label] = size if weight >= 0 else -size
        return dict(sorted(largest.items()))

    def by_observable(self) -> Iterator[tuple[int, Array]]:
        """Each observable's index, and the cells that want it."""
        order = np.argsort(self.observable_of, kind="stable")
        ends = np.cumsum(np.bincount(self.observable_of))
        return zip(range(len(ends)), np.split(order, ends[:-1]), strict=False)


def _split(observables: Sequence[Terms], relabel: Any) -> tuple[list[Terms], Array]:
    terms = [
        {relabel(t): w for t, w in weights.items() if not is_identity(t)} for weights in observables
    ]
    constants = [sum(w for t, w in weights.items() if is_identity(t)) for weights in observables]
    return terms, np.array(constants, dtype=float)
