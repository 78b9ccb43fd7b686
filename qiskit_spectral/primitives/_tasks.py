"""A planned pub: what it may cost, the steps that answer it, and the form of the answer."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.primitives import DataBin, PubResult

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral._hashing import digest
from qiskit_spectral.cdr._estimates import REPLICAS
from qiskit_spectral.cdr._regression import TermFit
from qiskit_spectral.circuits._observables import Terms, short_label
from qiskit_spectral.execution._device import Device
from qiskit_spectral.execution._requests import DEFAULT_SHOTS, Steps
from qiskit_spectral.primitives._allowance import Allowance
from qiskit_spectral.primitives._cache import Cache, Entry
from qiskit_spectral.primitives._options import Options
from qiskit_spectral.primitives._plan import Cost
from qiskit_spectral.primitives._problem import Problem
from qiskit_spectral.primitives._pubs import Query

# The columns of a table of results: the value, its replicas, and last the unmitigated value.
COLUMNS = REPLICAS + 2


@dataclass(frozen=True, eq=False)
class Task:
    """``steps`` runs on the job's thread, which holds ``locks`` throughout."""

    method: str
    reason: str
    cost: Cost
    problem: Problem | None
    locks: Sequence[threading.Lock]
    steps: Callable[[], Steps[Any]]
    labels: tuple[str, ...] = ()


@dataclass(eq=False)
class Context:
    """What planning one call needs, and the cache entries that the call would add or change.

    The cache takes them only once every pub is accepted, and never for ``plan()``.
    """

    options: Options
    device: Device
    cache: Cache
    entropy: int
    not_before: float
    max_row_shots: int
    entries: dict[Hashable, Entry] = field(default_factory=dict)
    claimed: set[object] = field(default_factory=set)

    def entry(self, key: Hashable, prepare: Callable[[Any], Entry]) -> Any:
        """This call's version of a cache entry, which ``prepare`` makes from the cached or None."""
        if (entry := self.entries.get(key)) is None:
            entry = self.entries[key] = prepare(self.cache.get(key))
        return entry

    def seed(self, *names: object) -> str:
        return digest(self.entropy, *names)

    def allowance(self, query: Query, problem: Problem) -> Allowance:
        if query.precision == 0:
            return Allowance(None, None, 0.0, self.max_row_shots, DEFAULT_SHOTS)
        precision, most = query.precision, self.max_row_shots
        if precision and self.device.ignores_scale:
            norms = (math.hypot(*terms.values()) for terms in query.observables)
            precision /= max([1.0, *norms])
        overhead = 0.0
        if price := problem.price(1, tuple(query.weights)):
            overhead, most = price.per_run / (price.per_shot + TINY), min(most, price.max_shots)
        budget = self.options.shot_budget and int(self.options.shot_budget)
        return Allowance(budget, precision, None, most, self.device.default_shots, overhead)


@dataclass(frozen=True)
class Summary:
    """How values were obtained."""

    method: str
    reason: str
    shots: int = 0
    noise_scale: float = 1.0
    measured_at: float = np.inf
    warnings: tuple[str, ...] = ()


def pub_result(query: Query, table: Array, bias: Array, summary: Summary) -> PubResult:
    """The result of a pub, from ``COLUMNS`` numbers per cell and a bias per observable."""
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
    return PubResult(DataBin(evs=evs, stds=stds.reshape(query.shape), shape=query.shape), metadata)


def columns_of(fit: TermFit) -> Array:
    """A term's components as rows of ``COLUMNS`` numbers."""
    return np.column_stack([fit.replicas.T, fit.raw])


def fit_warnings(
    fits: Mapping[str, TermFit], weights: Terms, allowance: Allowance, *, coefficients: bool
) -> list[str]:
    """Say where mitigation was impossible, may not have helped, or fell short of the precision."""
    used = {label: fit for label, fit in fits.items() if weights.get(label)}
    messages = []
    if unscaled := [label for label, fit in used.items() if not fit.rescaled]:
        messages.append(
            f"Training could not fix a slope for {len(unscaled)} of {len(used)} terms "
            f"({_some(unscaled)}): their signal is lost in the noise, or no training row gives "
            "them one. They are returned without rescaling. Spend more shots, or use a "
            "shallower circuit."
        )
    variance = correction = norm = slope = 0.0
    for label, fit in used.items():
        share = weights[label] ** 2 / (1 if coefficients else len(fit.raw))
        variance += share * np.sum(fit.replicas.var(axis=0))
        correction += share * np.sum((fit.replicas[0] - fit.raw) ** 2)
        norm += weights[label] ** 2
        slope += weights[label] ** 2 * fit.forecast.slope
    if slope < 0.6 * norm and 2 * variance > correction:
        messages.append(
            f"The device keeps only {slope / norm:.0%} of the signal, and at this number of shots "
            "rescaling may add more noise than it removes bias. Spend more shots."
        )
    if allowance.precision and variance > 4 * norm * allowance.precision**2:
        messages.append(
            "The requested precision was not reached within the shots allowed; see `stds`. Raise "
            "shot_budget, or ask for a finer precision to allow more."
        )
    return messages


def _some(labels: Iterable[str]) -> str:
    names = [short_label(label) for label in labels]
    return ", ".join(names[:3]) + ", …" * (len(names) > 3)
