"""Passing a pub through as it is, with a warning, when it is valid but cannot be analysed."""

from __future__ import annotations

import uuid

import numpy as np
from qiskit.primitives import PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_spectral._hashing import generator
from qiskit_spectral.cdr._estimates import REPLICAS
from qiskit_spectral.circuits._gates import without_final_measurements
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.execution._requests import Request, Steps, precision_of
from qiskit_spectral.primitives._allowance import BudgetTooSmall
from qiskit_spectral.primitives._plan import Cost
from qiskit_spectral.primitives._pubs import Query
from qiskit_spectral.primitives._tasks import COLUMNS, Context, Summary, Task, pub_result


def plan_unmitigated(context: Context, pub: EstimatorPub, cause: str) -> Task:
    """The inner estimator's own values. ``stds`` are those of independent shots per term."""
    query, circuit = Query.of(pub), without_final_measurements(pub.circuit).copy()
    labels, budget = tuple(query.weights), context.options.shot_budget
    bases = len(measurement_bases(labels))
    rows, precision = bases * len(query.points), query.precision
    if budget and rows and precision != 0:
        if budget < rows:
            raise BudgetTooSmall(budget, rows)
        precision = max(precision or 0, precision_of(int(budget // rows)))
    # Such a circuit has no fingerprint that holds across processes, so no record is ever reused.
    request = Request(uuid.uuid4().hex, circuit, labels, query.points, precision, bases)
    reason = "the circuit has no exact decomposition"

    def steps() -> Steps[PubResult]:
        table, spent = np.zeros((len(query.point_of), COLUMNS)), 0
        if rows:
            (record,) = yield [request]
            weights = np.array([[own.get(t, 0.0) for t in labels] for own in query.observables])
            weights, values = weights[query.observable_of], record.values[query.point_of]
            stds = np.sqrt(np.sum(weights**2 * np.maximum(1 - values**2, 0), axis=1) / record.shots)
            table += np.sum(weights * values, axis=1)[:, None]
            table[:, 1:-1] += stds[:, None] * generator(0).choice([-1, 1], REPLICAS)
            spent = record.spent
        summary = Summary("unmitigated", reason, spent, warnings=(f"Not mitigated. {cause}",))
        return pub_result(query, table, np.full(len(query.observables), np.nan), summary)

    shots = rows * (round(precision**-2) if precision else context.device.default_shots)
    return Task("unmitigated", reason, Cost(bases, rows, rows, shots), None, [], steps)
