"""Passing a pub through as it is, with a warning, when it is valid but cannot be mitigated."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_spectral._hashing import digest
from qiskit_spectral.budget._budget import Budget
from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.budget._rates import check_size
from qiskit_spectral.cdr._draws import NOISE
from qiskit_spectral.circuits._fingerprint import fingerprint
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.execution._requests import Request, Steps
from qiskit_spectral.methods._method import Method
from qiskit_spectral.results._answers import COLUMNS, Summary, Values


class Unmitigated(Method[Values]):
    """The inner estimator's own values. ``stds`` are those of independent shots per term."""

    name = "unmitigated"

    def __init__(self, circuit: QuantumCircuit, query: Query, budget: Budget, cause: str) -> None:
        labels = tuple(query.weights)
        check_size(len(query.points), "points", 1 + circuit.num_parameters + len(labels))
        bases = len(measurement_bases(labels))
        rows = bases * len(query.points) if query.point_of.size else 0
        budget.check_covers(rows, row_shots=1)
        shots, precision = budget.unmitigated_rows(rows)
        name = digest(fingerprint(circuit))
        self._request = Request(name, circuit, labels, query.points, precision, bases)
        self._query, self._warning = query, f"Not mitigated. {cause}"
        self.reason = cause[0].lower() + cause[1:].split(". ")[0]
        self.cost = Cost(bases, rows, rows, rows * shots)

    def steps(self) -> Steps[Values]:
        query = self._query
        table = np.zeros((len(query.point_of), COLUMNS))
        spent = 0
        if self.cost.fewest_rows:
            # Other pubs first agree on the size of their rows, and this one keeps in step.
            yield []
            (record,) = yield [self._request]
            column = {label: index for index, label in enumerate(self._request.labels)}
            for observable, cells in query.by_observable():
                terms = query.observables[observable]
                weights = np.array(list(terms.values()))
                columns = [column[label] for label in terms]
                values = record.values[query.point_of[cells]][:, columns]
                stds = np.sqrt(np.maximum(1 - values**2, 0) @ weights**2 / record.shots)
                table[cells, 0] = table[cells, -1] = values @ weights
                table[cells, NOISE] = stds[:, None]
            spent = record.spent
        summary = Summary(self.name, self.reason, spent, warnings=(self._warning,))
        return Values(table, np.zeros(len(query.observables), dtype=bool), summary)
