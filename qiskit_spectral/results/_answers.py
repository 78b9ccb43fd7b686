"""What a method returns, and the ``PubResult`` made of it."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from qiskit.primitives import DataBin, PubResult

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._bias import Bias
from qiskit_spectral.cdr._estimates import REPLICAS
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._regression import TermFit
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.results._landscape import Training

# The columns of a table of results: the value, its replicas, and last the unmitigated value.
COLUMNS = REPLICAS + 2


# How rows were built, if they were the circuit as it is.
UNTOUCHED = {
    "noise_scale": 1.0,
    "twirling": False,
    "decoupling": False,
    "suppression": "no twirling and no decoupling: the circuit ran as it is",
}


class Answer(Protocol):
    def result(self, query: Query) -> PubResult: ...


@dataclass(frozen=True)
class Summary:
    """How values were obtained."""

    method: str
    reason: str
    shots: int = 0
    recipe: Mapping[str, Any] = field(default_factory=lambda: UNTOUCHED)
    measured_at: float = np.inf
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Values:
    """The values of a pub.

    Attributes:
        table: ``COLUMNS`` numbers for each cell.
        bias: For each observable, as the metadata gives it: NaN where it is not known.
        guessed_bias: What ``stds`` allow for where it is not known.
        extra: More metadata.
    """

    table: Array
    bias: Array
    summary: Summary
    guessed_bias: Array | float = 0.0
    extra: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Array, biases: Sequence[Bias], summary: Summary, **extra: Any) -> "Values":
        sizes, _, known = np.reshape(biases, (-1, 3)).T
        return cls(table, np.where(known, sizes, np.nan), summary, sizes, extra)

    def result(self, query: Query) -> PubResult:
        summary, table = self.summary, self.table + query.constants[query.observable_of, None]
        noise = np.sqrt(np.mean((table[:, 1:-1] - table[:, :1]) ** 2, axis=1))
        bias = np.where(np.isnan(self.bias), self.guessed_bias, self.bias)
        stds = np.hypot(noise, bias[query.observable_of]).reshape(query.shape)
        typical = float(np.sqrt(np.mean(noise**2))) if len(noise) else 0.0
        metadata = {
            "method": summary.method,
            "reason": summary.reason,
            "shots": summary.shots,
            "target_precision": typical if query.precision is None else query.precision,
            "unmitigated": table[:, -1].reshape(query.shape).copy(),
            "shot_noise": noise.reshape(query.shape),
            "bias": self.bias[query.observable_of].reshape(query.shape),
            **summary.recipe,
            "age": max(time.time() - summary.measured_at, 0.0),
            "warnings": list(summary.warnings),
            **self.extra,
        }
        evs = table[:, 0].reshape(query.shape).copy()
        return PubResult(DataBin(evs=evs, stds=stds, shape=query.shape), metadata)


def training_of(groups: Iterable[Group], fits: Mapping[str, TermFit]) -> dict[str, Training]:
    """The training data of each term that has any."""
    return {
        label: Training(
            own.paths.signs, own.paths.signs * own.replicas[0, :, 0], fits[label].forecast.slope
        )
        for group in groups
        for label, own in zip(group.labels, group.dampings or (), strict=True)
        if own is not None
    }


def columns_of(fit: TermFit) -> Array:
    """A term's components as rows of ``COLUMNS`` numbers."""
    return np.column_stack([fit.replicas.T, fit.raw])
