"""Sharing a round's shots among measurement bases, target and training rows, and noise scales.

All the rows of a round have the same shots, so that they share jobs, and the device drifts under
all of them alike. So shots are shared out by sharing out rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.budget._budget import Budget, Demand, FewestRows
from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.budget._expectation import Errors, Expectation
from qiskit_spectral.budget._rates import MIN_SHOTS
from qiskit_spectral.cdr._groups import TARGET, TRAINING, Group, Stage
from qiskit_spectral.cdr._inference import FULL_FOLD
from qiskit_spectral.cdr._prior import Conditions
from qiskit_spectral.devices._device import precision_of
from qiskit_spectral.execution._requests import EXACT_SHOTS

# The choices: of noise scale, and of the share of the shots that is folded.
NOISE_SCALES = (1.0, 1.5, 2.0, 3.0, 5.0)
_FOLDED_SHARES = np.linspace(0.1, 0.7, 7)
# Terms of a basis are correlated, and their variances are estimates, so a precision is overshot.
_PRECISION_MARGIN = 0.7
# Training also shows drift, which no forecast counts. So for each target row there are as many
# training rows as the device loses of the signal, within these bounds, or more.
_LEAST_TRAINING = 0.02, 0.12
# A pilot has target rows at the device's own noise, and training rows at two scales, as 2 : 2 : 1.
_PILOT = np.array([[2, 0], [2, 1]])
# A pilot takes this share of the shots. A larger one forecasts better, and leaves less to allocate.
# There is none if its fewest rows would be more than the second share of all rows.
_PILOT_SHARE, _LARGEST_PILOT = 0.12, 0.4

AnyBudget = TypeVar("AnyBudget", bound=Budget)


class Order(NamedTuple):
    """What a round is to measure. Arrays have the shape ``(groups, kinds, scales)``.

    Attributes:
        shots: The shots of the whole round.
        noise_scale: That of its folded rows, or 1 if it has none.
        shares: The share of the shots that each kind of row would ideally get.
        missing: The rows that must run, whatever their share.
        row_shots: The shots that suit each row best.
        least_row_shots: The fewest that a row may have, if the round is to keep to the plan's rows.
    """

    shots: int
    noise_scale: float
    shares: Array
    missing: Array
    row_shots: int
    least_row_shots: int

    def rows(self, row_shots: int) -> Array:
        """Return how many rows of each kind to run, if each has so many shots."""
        count = self.shots // row_shots
        wanted = np.cumsum(np.maximum(self.shares * count - self.missing, 0))
        spare = np.round(wanted * (count - self.missing.sum()) / (wanted[-1] + TINY)).astype(int)
        return self.missing + np.diff(spare, prepend=0).reshape(self.missing.shape)


@dataclass(frozen=True)
class Allocator(ABC, Generic[AnyBudget]):
    """Finds the best orders for some groups.

    Attributes:
        noise_scales: Those to choose from, in rising order.
        width: About how many numbers a row takes, in its request and in the fit.
    """

    groups: Sequence[Group]
    budget: AnyBudget
    demand: Demand
    conditions: Conditions
    noise_scales: Sequence[float]
    width: int

    @abstractmethod
    def cost(self, pilot: Order | None) -> Cost:
        """Return bounds on the last round and on the pilot before it, if there is one."""

    @abstractmethod
    def pilot(self) -> Order | None:
        """Return a little of everything for the groups that have no row yet, if that fits."""

    @abstractmethod
    def best(self, used: int) -> Order:
        """Return the order with the least error for its cost, once so many shots are gone."""

    @abstractmethod
    def errors(self, order: Order) -> Errors:
        """Return the errors to expect of each term once an order has run."""

    @abstractmethod
    def precision(self, row_shots: int) -> float | None:
        """Return the precision at which the inner estimator gives a row so many shots."""

    @cached_property
    def fewest_rows(self) -> int:
        """The rows that are certain to run."""
        return int(self.missing(self.noise_scales[0]).sum())

    def missing(self, noise_scale: float) -> Array:
        """Return the rows that are still needed for a fit at this noise scale."""
        held = np.array([group.tally(noise_scale)[0] for group in self.groups], dtype=int)
        return np.maximum(self._minimums()[..., None] * [1, noise_scale > 1] - held, 0)

    def _minimums(self) -> Array:
        return np.array([[series.minimum for series in group.series] for group in self.groups])

    def _least_error_for_cost(self, orders: Sequence[Order], used: float) -> Order:
        def merit(order: Order) -> float:
            mean_square = float(self.errors(order).of_sum(self._weights))
            return max(mean_square, 1e-18) * (used + order.shots + 1)

        return min(orders, key=merit) if len(orders) > 1 else orders[0]

    @cached_property
    def _weights(self) -> Array:
        weights = abs(np.concatenate([group.weights for group in self.groups]))
        return weights / weights.max()


class FewestRowsAllocator(Allocator[FewestRows]):
    """Runs each row that a fit needs once, and so chooses only the noise scale."""

    def cost(self, pilot: Order | None) -> Cost:
        deepest = self._order(self.noise_scales[-1])
        rows = self.fewest_rows, int(deepest.missing.sum())
        return Cost(len(self.groups), *rows, deepest.shots, deepest.noise_scale)

    def pilot(self) -> Order:
        return self._order(1.0)

    def best(self, used: int) -> Order:
        return self._least_error_for_cost([self._order(s) for s in self.noise_scales], used)

    def errors(self, order: Order) -> Errors:
        row_shots = EXACT_SHOTS if self.budget.exact else float(order.row_shots)
        expectation = Expectation(self.groups, order.noise_scale, 0, self.conditions)
        return expectation.errors(order.missing * row_shots)

    def precision(self, row_shots: int) -> float | None:
        return self.budget.precision

    def _minimums(self) -> Array:
        fewest = super()._minimums()
        for index, group in enumerate(self.groups):
            if group.stage in (Stage.NEW, Stage.MEASURED):
                fewest[index, TRAINING] = 2 * len(group.table.turned)
        return fewest

    def _order(self, noise_scale: float) -> Order:
        missing, row_shots = self.missing(noise_scale), self.budget.rates.default_shots
        shots = row_shots * int(missing.sum())
        return Order(shots, noise_scale, 0 * missing, missing, row_shots, row_shots)


class ShotAllocator(Allocator[Budget]):
    """Shares out a number of shots so that the expected error is least."""

    def cost(self, pilot: Order | None) -> Cost:
        deepest = self.noise_scales[-1]
        rows = int(self.missing(deepest).sum()) + self._most_rows(self._most_shots)
        if pilot:
            rows += pilot.shots // pilot.least_row_shots
        return Cost(len(self.groups), self.fewest_rows, rows, self._most_shots, deepest)

    def pilot(self) -> Order | None:
        planned = self.budget.planned_shots(self.demand)
        shots, scales = _PILOT_SHARE * planned, self.noise_scales
        scale = min(scales[-1], FULL_FOLD) if len(scales) > 1 else scales[0]
        new = np.array([group.stage is Stage.NEW for group in self.groups])[:, None, None]
        missing = self.missing(scale) * new * (_PILOT > 0)
        _, needs = self._expected(1, shots)
        shares = np.sqrt(needs.sum(axis=(1, 2), keepdims=True)) * _PILOT * (missing > 0) + TINY
        pilot = self._order(shots, scale, shares / shares.sum(), missing)

        spare = self._most_shots - MIN_SHOTS * self.fewest_rows - self.budget.probe_shots
        rows = min(self._most_rows(planned), planned / MIN_SHOTS)
        # A goal can be met only once the noise has been measured.
        worth_it = self.budget.goal or missing.sum() <= _LARGEST_PILOT * rows
        return pilot if pilot.shots <= spare and worth_it else None

    def best(self, used: int) -> Order:
        most = max(self._most_shots - used, MIN_SHOTS * self.fewest_rows)
        held = sum(group.tally(1)[1].sum() for group in self.groups)
        orders = [
            self._at_scale(scale, least, most, held)
            for scale in self.noise_scales
            if (least := MIN_SHOTS * int(self.missing(scale).sum())) <= most
        ]
        return self._least_error_for_cost(orders, held)

    def errors(self, order: Order) -> Errors:
        expectation, _ = self._expected(order.noise_scale, order.shots)
        return expectation.errors(order.rows(order.row_shots) * float(order.row_shots))

    def precision(self, row_shots: int) -> float:
        return precision_of(row_shots)

    def _at_scale(self, scale: float, least: int, most: int, held: float) -> Order:
        """Return the cheapest order that meets the goal, within ``least`` to ``most`` shots."""
        if not self.budget.goal:
            return self._shared_out(most, scale)
        goal = _PRECISION_MARGIN * self.budget.goal**2 * self._weights @ self._weights
        shots = self.budget.planned_shots(self.demand)
        for _ in range(4):
            order = self._shared_out(int(np.clip(shots, least, most)), scale)
            noise = self.errors(order).noise @ self._weights**2
            shots = (held + order.shots) * noise / goal - held
        return order

    def _shared_out(self, shots: int, scale: float) -> Order:
        """Return Neyman's allocation, which has shots in proportion to standard deviation."""
        expectation, needs = self._expected(scale, shots)
        runs = (self._minimums() > 0)[..., None]
        folded = _FOLDED_SHARES if scale > 1 else np.zeros(1)
        roots = np.sqrt(needs + TINY) * runs
        by_scale = np.column_stack([1 - folded, folded])[:, None, None]
        ideal = roots / roots.sum(axis=(0, 1)) * by_scale
        known = np.zeros_like(needs)
        np.add.at(known, expectation.group_of, expectation.known)
        known /= np.bincount(expectation.group_of)[:, None, None]
        # Whatever is known beyond its share leaves more for the rest.
        useful = np.minimum(known, ideal * (shots + known[:, TARGET].sum()))
        added = ideal * (shots + 1 + useful.sum(axis=(1, 2, 3), keepdims=True)) - useful
        floor = np.clip(self._typical(expectation.outlook.loss), *_LEAST_TRAINING)
        floor = floor * runs[:, TRAINING]
        added[:, :, TRAINING] = np.maximum(added[:, :, TRAINING], floor * added[:, :, TARGET])
        shares = added / added.sum(axis=(1, 2, 3), keepdims=True)
        best = expectation.errors(shares * shots).of_sum(self._weights).argmin() if scale > 1 else 0
        return self._order(shots, scale, shares[best], self.missing(scale))

    def _order(self, shots: float, scale: float, shares: Array, missing: Array) -> Order:
        rates = self.budget.rates
        shots = int(max(shots, MIN_SHOTS * missing.sum()))
        count = self._rows_for(shots)
        # If one kind needs many rows, the others need more too, to keep their share of the shots.
        short = missing > shares * count
        stretched = missing[short].sum() / (shares[short].sum() + TINY)
        stretched = min(stretched, rates.stretched_rows(shots, len(self.groups)))
        count = max(count, stretched, missing.sum(), 1)
        row_shots = int(min(max(shots // np.ceil(count), MIN_SHOTS), rates.max_row_shots))
        least = np.ceil(shots / max(self._most_rows(shots) + missing.sum(), 1))
        least = int(min(max(least, MIN_SHOTS), row_shots))
        return Order(shots, scale, shares, missing, row_shots, least)

    def _expected(self, scale: float, shots: float) -> tuple[Expectation, Array]:
        """Return the expectation, and its needs summed over the terms of each group."""
        if (scale, shots) not in self._expectations:
            row_shots = shots / max(self._rows_for(shots), 1)
            expectation = Expectation(self.groups, scale, row_shots, self.conditions)
            needs = np.zeros((len(self.groups), 2, 2))
            # A term whose signal is lost must not take the shots of the others.
            weights = self._weights**2 * np.minimum(1, 1e2 * np.exp(-2 * expectation.outlook.loss))
            np.add.at(needs, expectation.group_of, weights[:, None, None] * expectation.needs)
            self._expectations[scale, shots] = expectation, needs
        return self._expectations[scale, shots]

    def _rows_for(self, shots: float) -> float:
        return self.budget.rates.rows_for(shots, len(self.groups), self._frames, self.width)

    def _most_rows(self, shots: float) -> int:
        return self.budget.rates.most_rows(shots, len(self.groups), self.width)

    def _typical(self, values: Array) -> float:
        return float(np.average(values, weights=self._weights**2))

    @cached_property
    def _expectations(self) -> dict[tuple[float, float], tuple[Expectation, Array]]:
        return {}

    @cached_property
    def _most_shots(self) -> int:
        return self.budget.most_shots(self.demand, self.fewest_rows)

    @cached_property
    def _frames(self) -> float:
        """The variance that a frame adds to a row, relative to that of one shot."""
        relative = [group.outlook.frames / group.mixture.variance(1) for group in self.groups]
        return self._typical(np.concatenate(relative))


def allocator_for(
    groups: Sequence[Group],
    budget: Budget,
    demand: Demand,
    conditions: Conditions,
    noise_scales: Sequence[float],
    width: int,
) -> Allocator:
    """Return the allocator that suits a budget."""
    if isinstance(budget, FewestRows):
        return FewestRowsAllocator(groups, budget, demand, conditions, noise_scales, width)
    return ShotAllocator(groups, budget, demand, conditions, noise_scales, width)
