"""Passing a pub through as it is, with a warning, when it is valid but cannot be analysed."""

import uuid

import numpy as np
from qiskit import QuantumCircuit

from qiskit_spectral._hashing import generator
from qiskit_spectral.budget._allowance import Allowance, BudgetTooSmall
from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.cdr._estimates import REPLICAS
from qiskit_spectral.circuits._gates import without_final_measurements
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.devices._device import precision_of
from qiskit_spectral.execution._requests import Request, Steps
from qiskit_spectral.methods._method import Method
from qiskit_spectral.results._answers import COLUMNS, Summary, Values


class Unmitigated(Method[Values]):
    """The inner estimator's own values. ``stds`` are those of independent shots per term."""

    name, reason = "unmitigated", "the circuit has no exact decomposition"

    def __init__(
        self, circuit: QuantumCircuit, query: Query, allowance: Allowance, cause: str
    ) -> None:
        circuit, labels = without_final_measurements(circuit).copy(), tuple(query.weights)
        bases = len(measurement_bases(labels))
        rows, precision = bases * len(query.points), query.precision
        if allowance.budget and rows:
            if allowance.budget < rows:
                raise BudgetTooSmall(allowance.budget, rows)
            precision = max(precision or 0, precision_of(allowance.budget // rows))
        # Such a circuit has no fingerprint that holds across processes, so no record is reused.
        self._request = Request(uuid.uuid4().hex, circuit, labels, query.points, precision, bases)
        self._query, self._warning = query, f"Not mitigated. {cause}"
        shots = round(precision**-2) if precision else allowance.default_shots
        self.cost = Cost(bases, rows, rows, rows * shots)

    def steps(self) -> Steps[Values]:
        query, labels = self._query, self._request.labels
        table, spent = np.zeros((len(query.point_of), COLUMNS)), 0
        if self.cost.fewest_rows:
            (record,) = yield [self._request]
            weights = np.array([[own.get(t, 0.0) for t in labels] for own in query.observables])
            weights, values = weights[query.observable_of], record.values[query.point_of]
            stds = np.sqrt(np.sum(weights**2 * np.maximum(1 - values**2, 0), axis=1) / record.shots)
            table += np.sum(weights * values, axis=1)[:, None]
            table[:, 1:-1] += stds[:, None] * generator(0).choice([-1, 1], REPLICAS)
            spent = record.spent
        summary = Summary(self.name, self.reason, spent, warnings=(self._warning,))
        return Values(table, np.full(len(query.observables), np.nan), summary)
