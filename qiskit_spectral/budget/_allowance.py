"""What a pub may spend, and how a number of shots is cut into rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qiskit_spectral._arrays import TINY
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.cdr._groups import Targets
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.devices._device import DEFAULT_SHOTS, Device, Price, precision_of

# With fewer, a row's error is too far from Gaussian for the error bars.
MIN_SHOTS = 16
# Of angles and of results, in all the rows of one pub.
MAX_NUMBERS = 50_000_000
# How much more than a noiseless device would need may be spent to reach a precision.
MAX_OVERHEAD = 16
# What training and damping typically multiply the shots of a precision by.
_TYPICAL_OVERHEAD = 2.5
# Rows bring frames and paths, and cost classical time: their count over √shots, and its cap per
# basis. Set on the `accuracy` benchmark, as is the share of them that train.
_ROWS_PER_ROOT_SHOT, _MAX_ROWS, _TRAINING_SHARE = 0.4, 1500, 0.3
# What a service may charge for rows, beyond the fewest, relative to its charge for shots.
_OVERHEAD_SHARE = 0.05
_DEFAULT_TRAINING_ROWS = 16


class BudgetTooSmall(SpectralError):
    def __init__(self, budget: int, smallest: int) -> None:
        super().__init__(
            f"shot_budget={budget} is too small for this pub. The smallest budget that would do "
            f"is {smallest}."
        )
        self.smallest = smallest


def check_size(rows: int, width: int) -> None:
    """Refuse a table that would not fit in memory."""
    if rows * width > MAX_NUMBERS:
        raise SpectralError(
            f"This pub needs up to {rows:,} rows of {width:,} numbers, and the limit is "
            f"{MAX_NUMBERS:,} numbers. Send fewer points or terms at a time, or ask for less "
            "precision."
        )


@dataclass(frozen=True)
class Allowance:
    """With neither a budget nor a precision, rows run at ``inner_precision``.

    Attributes:
        budget: The most shots.
        precision: The standard error wanted of a term of weight one.
        inner_precision: None for the inner estimator's default, or zero for exact values.
        max_row_shots: The most that fits in one job.
        default_shots: What a row costs at ``inner_precision``.
        row_overhead: What the service charges for a row, in shots.
    """

    budget: int | None
    precision: float | None
    inner_precision: float | None
    max_row_shots: int
    default_shots: int
    row_overhead: float = 0.0

    @classmethod
    def of(cls, query: Query, budget: int | None, device: Device, price: Price | None) -> Allowance:
        precision, most = query.precision, device.max_job_shots
        if precision == 0:
            return cls(None, None, 0.0, most, DEFAULT_SHOTS)
        if precision and device.ignores_scale:
            precision /= max([1.0, *(math.hypot(*terms.values()) for terms in query.observables)])
        overhead = 0.0
        if price:
            overhead, most = price.per_run / (price.per_shot + TINY), min(most, price.max_shots)
        return cls(budget and int(budget), precision, None, most, device.default_shots, overhead)

    @property
    def counts_shots(self) -> bool:
        return self.budget is not None or self.precision is not None

    def row_precision(self, shots: int) -> float | None:
        return precision_of(shots) if self.counts_shots else self.inner_precision

    def check(self, fewest_rows: int) -> None:
        if self.budget is not None and self.budget < fewest_rows * MIN_SHOTS:
            raise BudgetTooSmall(self.budget, fewest_rows * MIN_SHOTS)

    def even_shots(self, rows: int) -> int:
        """The shots of each row, where all are alike and each is to have the precision."""
        if not self.counts_shots:
            return self.default_shots
        precise = math.ceil(self.precision**-2) if self.precision else math.inf
        affordable = math.inf if self.budget is None else self.budget // max(rows, 1)
        return int(min(precise, affordable, self.max_row_shots))

    def nominal(self, targets: Sequence[Targets]) -> float:
        """The shots to plan for before the noise is known."""
        needed = math.inf
        if self.precision is not None:
            needed = (
                _TYPICAL_OVERHEAD * sum(series.unknowns for series in targets) / self.precision**2
            )
        return min(needed, math.inf if self.budget is None else self.budget)

    def ceiling(self, targets: Sequence[Targets], fewest_rows: int) -> int:
        """The most shots that will be spent, if shots are counted."""
        most = max(MAX_OVERHEAD * self.nominal(targets), 4 * fewest_rows * MIN_SHOTS)
        return int(most if self.budget is None else min(most, self.budget))

    def rows_for(self, shots: float, bases: int) -> float:
        """More rows bring more frames and more paths, but each takes classical time or money."""
        rows = min(_ROWS_PER_ROOT_SHOT * math.sqrt(shots * bases), _MAX_ROWS * bases)
        if self.row_overhead:
            rows = min(rows, _OVERHEAD_SHARE * shots / self.row_overhead)
        return max(rows, shots / self.max_row_shots)

    def extra_training_rows(self, targets: Sequence[Targets], fewest_rows: int) -> int:
        if not self.counts_shots:
            lean = self.row_overhead > self.default_shots / 20
            return _DEFAULT_TRAINING_ROWS * len(targets) // (2 if lean else 1)
        shots = self.nominal(targets)
        wanted = _TRAINING_SHARE * min(self.rows_for(shots, len(targets)), _MAX_ROWS * len(targets))
        return int(max(0, min(wanted, (shots / MIN_SHOTS - fewest_rows) / 4)))
