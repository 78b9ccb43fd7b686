"""What a pub may spend, and how many rows suit a number of shots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from qiskit_spectral._arrays import TINY
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.budget._default_cost import DefaultCost
from qiskit_spectral.cdr._series import Targets
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.devices._device import DEFAULT_SHOTS, Device, Price, precision_of
from qiskit_spectral.execution._requests import EXACT_SHOTS

# With fewer, a row's error is too far from Gaussian for the error bars.
MIN_SHOTS = 16
# Of the results of one pub, and of their error bars.
MAX_NUMBERS = 50_000_000
# How much more than it usually takes may be spent to reach a precision, and how much more than a
# noiseless device would need that is.
_MAX_OVERHEAD, _TYPICAL_OVERHEAD = 16, 2.5
# Rows bring frames and paths, and cost classical time: their count over √shots, and its cap per
# basis. Rows may outnumber these by a factor, to keep their shares beside large tables.
_ROWS_PER_ROOT_SHOT, _BASIS_ROWS, _STRETCH = 0.4, 1500, 3
# Where frames are noisy a pub gets more rows, up to so many, and so many numbers in them.
_FINE_ROWS, _FINE_NUMBERS = 30_000, 30_000_000
# The time of a row, in shots, on a device that does not say: about what IBM's take.
_ROW_OVERHEAD = 12
# What a service may charge for rows, beyond the fewest, relative to its charge for shots.
_PRICE_SHARE = 0.05
# The rows of the training tables, counted twice: as a share of all rows, and if none are counted.
_TRAINING_SHARE, _DEFAULT_TRAINING_ROWS = 0.6, 16


class BudgetTooSmall(SpectralError):
    def __init__(self, budget: int, smallest: int) -> None:
        super().__init__(
            f"shot_budget={budget} is too small for this pub. The smallest budget that would do "
            f"is {smallest}."
        )
        self.smallest = smallest


def check_size(count: int, what: str, width: int) -> None:
    """Refuse so many points or circuits of ``width`` numbers, if they would not fit in memory."""
    if count * width > MAX_NUMBERS:
        raise SpectralError(
            f"This pub needs up to {count:,} {what}, and the limit is "
            f"{MAX_NUMBERS // width:,} for these terms. Send fewer points or terms at a time."
        )


@dataclass(frozen=True)
class Allowance:
    """Limits and prices, in shots. With no budget or precision, rows run at ``inner_precision``.

    Attributes:
        budget: The most shots.
        precision: The standard error wanted of a term of weight one.
        inner_precision: None for the inner estimator's default, or zero for exact values.
        max_row_shots: The most that one row can have.
        default_shots: What a row costs at ``inner_precision``.
        row_price: What the service charges for a row.
        row_overhead: The time that one more row takes.
        default_cost: If the user gave no cost, the one that a method has set with ``worth``.
        unsure: The inner estimator does not show ``default_shots``, which is a guess.
    """

    budget: int | None
    precision: float | None
    inner_precision: float | None
    max_row_shots: int
    default_shots: int
    row_price: float = 0.0
    row_overhead: float = _ROW_OVERHEAD
    default_cost: DefaultCost | None = None
    unsure: bool = False

    @classmethod
    def of(cls, query: Query, budget: int | None, device: Device, price: Price | None) -> Allowance:
        precision, most = (
            query.precision,
            int(min(device.limits.job_shots, device.limits.row_shots)),
        )
        if precision == 0:
            return cls(None, None, 0.0, most, DEFAULT_SHOTS)
        if precision and device.noise.ignores_scale:
            precision /= max([1.0, *(math.hypot(*terms.values()) for terms in query.observables)])
        row_price = device.costs.row_price
        if price:
            row_price, most = price.per_run / (price.per_shot + TINY), min(most, price.max_shots)
        by_default = budget is None and precision is None and device.default_precision != 0
        return cls(
            budget and int(budget),
            precision,
            None,
            most,
            device.default_shots,
            row_price,
            device.costs.row_overhead or _ROW_OVERHEAD,
            DefaultCost() if by_default else None,
            unsure=by_default and device.default_precision is None,
        )

    @property
    def by_default(self) -> bool:
        return self.default_cost is not None

    @property
    def counts_shots(self) -> bool:
        return self.budget is not None or self.precision is not None

    @property
    def spends_budget(self) -> bool:
        """Whether the budget is meant to be spent, rather than to cap the cost of a precision."""
        return self.budget is not None and self.precision is None

    def worth(self, cost: DefaultCost | None) -> Allowance:
        """If the user gave no cost, this one. None runs the fewest rows at the inner default."""
        if not self.by_default:
            return self
        if cost is None:
            return replace(self, budget=None, default_cost=None, unsure=False)
        return replace(self, budget=cost.shots(self.default_shots), default_cost=cost)

    def knowing(self, default_shots: float | None) -> Allowance:
        """The same allowance, once a row has shown what the inner default is."""
        if not (self.unsure and default_shots):
            return self
        if default_shots == EXACT_SHOTS:
            return self.worth(None)
        known = replace(self, default_shots=round(default_shots), unsure=False)
        return known.worth(self.default_cost) if self.budget else known

    def covering(self, fewest_rows: int) -> Allowance:
        """An allowance that holds these rows. A budget of our own grows, and the user's refuses."""
        least = fewest_rows * MIN_SHOTS
        if self.budget is None or self.budget >= least:
            return self
        if not self.by_default:
            raise BudgetTooSmall(self.budget, least)
        return replace(self, budget=least)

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
        unknowns = sum(series.unknowns for series in targets)
        needed = _TYPICAL_OVERHEAD * unknowns / self.precision**2 if self.precision else math.inf
        return min(needed, self.budget or math.inf) if self.counts_shots else 0

    def ceiling(self, targets: Sequence[Targets], fewest_rows: int) -> int:
        """The most shots that will be spent, if shots are counted."""
        most = max(_MAX_OVERHEAD * self.nominal(targets), 4 * fewest_rows * MIN_SHOTS)
        return int(min(most, self.budget or math.inf))

    def rows_for(self, shots: float, bases: int, frame_variance: float, width: int) -> float:
        """The rows, of ``width`` numbers, that suit so many shots.

        A frame is one random draw, whose variance v only more rows divide. With s shots a row and
        an overhead of h, variance × time goes as (1 + s v)(1 + h / s), least at s = √(h / v).
        """
        coarse = min(_ROWS_PER_ROOT_SHOT * math.sqrt(shots * bases), _BASIS_ROWS * bases)
        each = max(math.sqrt(self.row_overhead / (frame_variance + TINY)), 2 * MIN_SHOTS)
        rows = max(coarse, min(shots / each, _FINE_ROWS, _FINE_NUMBERS / width))
        if self.row_price:
            rows = min(rows, _PRICE_SHARE * shots / self.row_price)
        return max(rows, shots / self.max_row_shots)

    def most_rows(self, shots: float, bases: int, width: int | None = None) -> float:
        """The most rows for these shots: if tables are large or, given a width, frames noisy."""
        stretched = _STRETCH ** (not self.row_price) * self.rows_for(shots, bases, 0, 1)
        return max(stretched, self.rows_for(shots, bases, 1 / MIN_SHOTS, width) if width else 0)

    def extra_training_rows(self, targets: Sequence[Targets], fewest_rows: int) -> int:
        """Twice the rows that the training tables get, beyond one path for each term."""
        if not self.counts_shots:
            return _DEFAULT_TRAINING_ROWS * len(targets)
        shots, bases = self.nominal(targets), len(targets)
        wanted = _TRAINING_SHARE * min(self.rows_for(shots, bases, 0, 1), _BASIS_ROWS * bases)
        wanted = max(wanted, _DEFAULT_TRAINING_ROWS * bases)
        return int(max(0, min(wanted, (shots / MIN_SHOTS - fewest_rows) / 4)))
