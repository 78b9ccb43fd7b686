"""What a method returns, and the ``PubResult`` made of it."""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from qiskit.primitives import DataBin, PubResult

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._estimates import REPLICAS
from qiskit_spectral.cdr._regression import TermFit
from qiskit_spectral.circuits._query import Query

# The columns of a table of results: the value, its replicas, and last the unmitigated value.
COLUMNS = REPLICAS + 2


class Answer(Protocol):
    def result(self, query: Query) -> PubResult: ...


@dataclass(frozen=True)
class Summary:
    """How values were obtained."""

    method: str
    reason: str
    shots: int = 0
    noise_scale: float = 1.0
    measured_at: float = np.inf
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Values:
    """``COLUMNS`` numbers for each cell of a pub, and a bias for each observable."""

    table: Array
    bias: Array
    summary: Summary

    def result(self, query: Query) -> PubResult:
        table, bias, summary = self.table, self.bias, self.summary
        table = table + query.constants[query.observable_of, None]
        stds = np.sqrt(np.mean((table[:, 1:-1] - table[:, :1]) ** 2, axis=1))
        typical = float(np.sqrt(np.mean(stds**2))) if len(stds) else 0.0
        metadata = {
            "method": summary.method,
            "reason": summary.reason,
            "shots": summary.shots,
            "target_precision": typical if query.precision is None else query.precision,
            "unmitigated": table[:, -1].reshape(query.shape).copy(),
            "bias": bias[query.observable_of].reshape(query.shape),
            "noise_scale": summary.noise_scale,
            "age": max(time.time() - summary.measured_at, 0.0),
            "warnings": list(summary.warnings),
        }
        evs = table[:, 0].reshape(query.shape).copy()
        return PubResult(
            DataBin(evs=evs, stds=stds.reshape(query.shape), shape=query.shape), metadata
        )


def columns_of(fit: TermFit) -> Array:
    """A term's components as rows of ``COLUMNS`` numbers."""
    return np.column_stack([fit.replicas.T, fit.raw])
