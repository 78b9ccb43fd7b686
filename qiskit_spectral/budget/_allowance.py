"""What a pub may spend, and how a number of shots is cut into rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from qiskit_spectral._arrays import TINY
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.cdr._series import Targets
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.devices._device import DEFAULT_SHOTS, Device, Price, precision_of
from qiskit_spectral.execution._requests import EXACT_SHOTS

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
_ROWS_PER_ROOT_SHOT, _BASIS_ROWS, _TRAINING_SHARE = 0.4, 1500, 0.3
# Where frames are noisy a pub gets more rows, up to so many, and so many numbers in them.
_FINE_ROWS, _FINE_NUMBERS = 30_000, 30_000_000
# The time of a row, in shots, on a device that does not say: about what IBM's take.
_ROW_OVERHEAD = 20
# What a service may charge for rows, beyond the fewest, relative to its charge for shots.
_PRICE_SHARE = 0.05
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
        row_price: What the service charges for a row, in shots.
        by_default: The user gave no cost, so a method may set one with ``worth``.
        unsure: The inner estimator does not show ``default_shots``, which is a guess.
    """

    device: Device
    budget: int | None
    precision: float | None
    inner_precision: float | None
    max_row_shots: int
    default_shots: int
    row_price: float = 0.0
    by_default: bool = False
    unsure: bool = False

    @classmethod
    def of(cls, query: Query, budget: int | None, device: Device, price: Price | None) -> Allowance:
        precision, most = query.precision, device.max_job_shots
        if precision == 0:
            return cls(device, None, None, 0.0, most, DEFAULT_SHOTS)
        if precision and device.ignores_scale:
            precision /= max([1.0, *(math.hypot(*terms.values()) for terms in query.observables)])
        row_price = 0.0
        if price:
            row_price, most = price.per_run / (price.per_shot + TINY), min(most, price.max_shots)
        shown = device.default_precision
        by_default = budget is None and precision is None and shown != 0
        unsure = by_default and shown is None
        budget, shots = budget and int(budget), device.default_shots
        return cls(device, budget, precision, None, most, shots, row_price, by_default, unsure)

    @property
    def counts_shots(self) -> bool:
        return self.budget is not None or self.precision is not None

    @property
    def spends_budget(self) -> bool:
        """Whether the budget is meant to be spent, rather than to cap the cost of a precision."""
        return self.budget is not None and self.precision is None

    def worth(self, rows: float | None) -> Allowance:
        """If the user gave no cost, the budget of so many rows at the inner default, or none."""
        if not self.by_default:
            return self
        if rows is None:
            return replace(self, budget=None, by_default=False, unsure=False)
        return replace(self, budget=int(rows * self.default_shots))

    def knowing(self, default_shots: float, paid_rows: int = 0) -> Allowance:
        """The same allowance, once a row has shown what the inner default is."""
        if not self.unsure:
            return self
        if default_shots == EXACT_SHOTS:
            return self.worth(None)
        known = replace(self, default_shots=round(default_shots), unsure=False)
        return known.worth(self.budget / self.default_shots - paid_rows) if self.budget else known

    def covering(self, fewest_rows: int) -> Allowance:
        """An allowance that holds these rows. A budget of our own grows, and the user's refuses."""
        least = fewest_rows * MIN_SHOTS
        if self.budget is None or self.budget >= least:
            return self
        if not self.by_default:
            raise BudgetTooSmall(self.budget, least)
        return replace(self, budget=least)

    def check(self, fewest_rows: int) -> None:
        self.covering(fewest_rows)

    def raw_shots(self, rows: int) -> float:
        """What each of so many rows would get from the bare estimator, given the same options."""
        if self.by_default or not self.counts_shots:
            return self.default_shots
        precise = self.precision**-2 if self.precision else math.inf
        return min(precise, self.budget / rows if self.budget else math.inf)

    def row_precision(self, shots: int) -> float | None:
        return precision_of(shots) if self.counts_shots else self.inner_precision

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
            unknowns = sum(series.unknowns for series in targets)
            needed = _TYPICAL_OVERHEAD * unknowns / self.precision**2
        return min(needed, math.inf if self.budget is None else self.budget)

    def ceiling(self, targets: Sequence[Targets], fewest_rows: int) -> int:
        """The most shots that will be spent, if shots are counted."""
        most = max(MAX_OVERHEAD * self.nominal(targets), 4 * fewest_rows * MIN_SHOTS)
        return int(most if self.budget is None else min(most, self.budget))

    def rows_for(self, shots: float, bases: int) -> float:
        """More rows bring more frames and more paths, but each takes classical time or money."""
        rows = min(_ROWS_PER_ROOT_SHOT * math.sqrt(shots * bases), _BASIS_ROWS * bases)
        return max(self._affordable(rows, shots), shots / self.max_row_shots)

    def fine_rows(self, shots: float, frame_variance: float, width: int) -> float:
        """The rows, of ``width`` numbers, that average out frames in the least time.

        A frame is one random draw, whose variance v only more rows divide. With s shots a row and
        an overhead of h, variance × time goes as (1 + s v)(1 + h / s), least at s = √(h / v).
        """
        overhead = self.device.row_overhead or _ROW_OVERHEAD
        each = max(math.sqrt(overhead / (frame_variance + TINY)), 2 * MIN_SHOTS)
        return self._affordable(min(shots / each, _FINE_ROWS, _FINE_NUMBERS / width), shots)

    def extra_training_rows(self, targets: Sequence[Targets], fewest_rows: int) -> int:
        if not self.counts_shots:
            return _DEFAULT_TRAINING_ROWS * len(targets)
        shots, bases = self.nominal(targets), len(targets)
        wanted = _TRAINING_SHARE * min(self.rows_for(shots, bases), _BASIS_ROWS * bases)
        return int(max(0, min(wanted, (shots / MIN_SHOTS - fewest_rows) / 4)))

    def _affordable(self, rows: float, shots: float) -> float:
        return min(rows, _PRICE_SHARE * shots / self.row_price) if self.row_price else rows
