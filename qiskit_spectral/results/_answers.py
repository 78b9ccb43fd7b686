"""What a method returns, and the ``PubResult`` made of it."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from qiskit.primitives import DataBin, PubResult

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.cdr._draws import BIAS, DRAWS, NOISE, variance
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._inference import TermFit
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.results._landscape import Training

# The columns of a table of results: the draws of a value, and last the unmitigated value.
COLUMNS = DRAWS + 1

# How rows were built, if they were the circuit as it is.
UNTOUCHED = {
    "noise_scale": 1.0,
    "twirling": False,
    "decoupling": False,
    "suppression": "no twirling and no decoupling: the circuit ran as it is",
    "tiles": 1,
}


class Answer(Protocol):
    """What a method returns: values at points, or the charts that give them."""

    def result(self, query: Query) -> PubResult:
        """Return the pub's result, with its metadata."""


@dataclass(frozen=True)
class Summary:
    """How values were obtained, as the metadata tells it.

    Attributes:
        method: The name of the method.
        reason: Why it was chosen.
        shots: The shots that this pub paid for.
        recipe: The entries that describe how rows were built.
        measured_at: The time of the oldest row that the values rest on.
        warnings: What the user must hear of them.
    """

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
        known: For each observable, whether its bias is known. If not, ``stds`` hold a guess.
        extra: More metadata.
    """

    table: Array
    known: Array
    summary: Summary
    extra: Mapping[str, Any] = field(default_factory=dict)

    def result(self, query: Query) -> PubResult:
        """Return the pub's result, in which ``stds`` = √(shot noise² + bias²)."""
        summary, table = self.summary, self.table
        constants = query.constants[query.observable_of]
        noise = np.sqrt(variance(table, NOISE))
        bias = np.sqrt(variance(table, BIAS))
        stds = np.hypot(noise, bias).reshape(query.shape)
        typical = float(np.sqrt(np.mean(noise**2))) if len(noise) else 0.0
        metadata = {
            "method": summary.method,
            "reason": summary.reason,
            "shots": summary.shots,
            "target_precision": typical if query.precision is None else query.precision,
            "unmitigated": (table[:, -1] + constants).reshape(query.shape),
            "shot_noise": noise.reshape(query.shape),
            "bias": np.where(self.known[query.observable_of], bias, np.nan).reshape(query.shape),
            **summary.recipe,
            "age": max(time.time() - summary.measured_at, 0.0),
            "warnings": list(summary.warnings),
            **self.extra,
        }
        evs = (table[:, 0] + constants).reshape(query.shape)
        return PubResult(DataBin(evs=evs, stds=stds, shape=query.shape), metadata)


def training_of(groups: Iterable[Group], fits: Mapping[str, TermFit]) -> dict[str, Training]:
    """Return the training data of each term that has any, at the device's own noise."""
    found = {}
    for group in groups:
        precisions = np.sum([epoch.precisions[..., 0] for epoch in group.epochs], axis=0)
        sums = np.sum([epoch.sums[..., 0, 0] for epoch in group.epochs], axis=0)
        ratios = sums / (precisions + TINY)
        for term, (label, paths) in enumerate(zip(group.labels, group.table.terms, strict=True)):
            if paths is None:
                continue
            seen = precisions[term, paths.classes] > 0
            if seen.any():
                ideal, kept = paths.signs[seen], ratios[term, paths.classes[seen]]
                found[label] = Training(ideal, ideal * kept, fits[label].slope)
    return found


def tile_metadata(groups: Sequence[Group]) -> dict[str, Any]:
    """Return the count of tiles and, if there are several, their qubits and the signal they kept.

    Terms on different qubits may have different tiles. Those of the most tiles are described.
    """
    tiling = max((group.mixture.tiling for group in groups), key=len)
    if len(tiling) == 1:
        return {"tiles": 1}
    groups = [group for group in groups if group.mixture.tiling.key == tiling.key]
    kept = np.hstack([group.mixture.signals(group.outlook.loss) for group in groups])
    weights = np.concatenate([group.weights for group in groups]) ** 2 + TINY
    return {
        "tiles": len(tiling),
        "tile_qubits": tiling.qubits.tolist(),
        "tile_signals": np.average(kept, axis=1, weights=weights).tolist(),
    }


def columns_of(fit: TermFit) -> Array:
    """Return a term's draws and its unmitigated values, shape ``(cells, COLUMNS)``."""
    return np.column_stack([fit.draws, fit.raw])
