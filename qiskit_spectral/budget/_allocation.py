"""Sharing a round's shots among measurement bases, target and training rows, and noise scales.

All the rows of a round have the same shots, so that they share jobs, and the device drifts under
all of them alike. So shots are shared out by sharing out rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.budget._expectation import Errors, Expectation
from qiskit_spectral.cdr._groups import TARGET, TRAINING, Group, Stage
from qiskit_spectral.cdr._prior import Conditions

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


class Order(NamedTuple):
    """What a round is to measure. Arrays have the shape ``(groups, kinds, scales)``.

    Attributes:
        shares: Of the ``shots``, ideally.
        missing: The rows that must run, whatever their share.
        row_shots: The shots that suit each row best.
    """

    shots: int
    noise_scale: float
    shares: Array
    missing: Array
    row_shots: int

    def rows(self, row_shots: int) -> Array:
        """How many rows of each kind, if each has so many shots."""
        count = self.shots // row_shots
        wanted = np.cumsum(np.maximum(self.shares * count - self.missing, 0))
        spare = np.round(wanted * (count - self.missing.sum()) / (wanted[-1] + TINY)).astype(int)
        return self.missing + np.diff(spare, prepend=0).reshape(self.missing.shape)


@dataclass(frozen=True)
class Allocator:
    """Finds the best orders for some groups, whose rows each take ``width`` numbers."""

    groups: Sequence[Group]
    allowance: Allowance
    conditions: Conditions
    width: int

    def missing(self, noise_scale: float) -> Array:
        """The rows still needed for a fit at this noise scale."""
        fewest = np.array([[series.minimum for series in group.series] for group in self.groups])
        if not self.allowance.counts_shots:
            for index, group in enumerate(self.groups):
                if group.stage in (Stage.NEW, Stage.MEASURED):
                    fewest[index, TRAINING] = 2 * len(group.table.turned)
        held = np.array([group.tally(noise_scale)[0] for group in self.groups], dtype=int)
        return np.maximum(fewest[..., None] * [1, noise_scale > 1] - held, 0)

    def pilot(self, shots: float, noise_scale: float) -> Order:
        """A little of everything, for the groups that have no row yet."""
        new = np.array([group.stage is Stage.NEW for group in self.groups])[:, None, None]
        missing = self.missing(noise_scale) * new * (_PILOT > 0)
        _, needs = self._expected(1, shots)
        shares = np.sqrt(needs.sum(axis=(1, 2), keepdims=True)) * _PILOT * (missing > 0) + TINY
        return self._order(shots, noise_scale, shares / shares.sum(), missing)

    def best(self, most: int, noise_scales: Sequence[float]) -> tuple[Order, Errors]:
        """The order of at most so many shots with the least error for its cost, and its errors."""
        spent = sum(group.tally(1)[1].sum() for group in self.groups)
        choices = []
        for scale in noise_scales:
            least = MIN_SHOTS * int(self.missing(scale).sum())
            if least > most and self.allowance.counts_shots:
                continue
            order, errors = self._at_scale(scale, least, most, spent)
            cost = 1 if self.allowance.spends_budget else 1 + order.shots / (spent + 1)
            choices.append((max(float(errors.of_sum(self._weights)), 1e-18) * cost, order, errors))
        return min(choices, key=lambda choice: choice[0])[1:]

    def _at_scale(self, scale: float, least: int, most: int, spent: float) -> tuple[Order, Errors]:
        if not self.allowance.precision:
            return self._shared_out(most, scale)
        goal = _PRECISION_MARGIN * self.allowance.precision**2 * self._weights @ self._weights
        shots = self.allowance.nominal([group.targets for group in self.groups])
        for _ in range(4):
            order, errors = self._shared_out(int(np.clip(shots, least, most)), scale)
            shots = (spent + order.shots) * (errors.noise @ self._weights**2) / goal - spent
        return order, errors

    def _shared_out(self, shots: int, scale: float) -> tuple[Order, Errors]:
        """Neyman allocation within each scale: shots in proportion to standard deviation."""
        expectation, needs = self._expected(scale, shots)
        missing = self.missing(scale)
        if not self.allowance.counts_shots:
            held = [s.shots[0] for group in self.groups for s in group.samples.values()]
            each = int(min(held, default=self.allowance.default_shots))
            order = Order(each * int(missing.sum()), scale, 0 * missing, missing, each)
            return order, expectation.errors(missing * float(each))

        runs = np.array([[[rows.minimum > 0] for rows in group.series] for group in self.groups])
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
        best = shares[expectation.errors(shares * shots).of_sum(self._weights).argmin()]
        order = self._order(shots, scale, best, missing)
        return order, expectation.errors(order.rows(order.row_shots) * float(order.row_shots))

    def _order(self, shots: float, scale: float, shares: Array, missing: Array) -> Order:
        allowance, bases = self.allowance, len(self.groups)
        if not allowance.counts_shots:
            each = allowance.default_shots
            return Order(each * int(missing.sum()), scale, 0 * shares, missing, each)
        shots = max(shots, MIN_SHOTS * missing.sum())
        count = allowance.rows_for(shots, bases, self._frames, self.width)
        # If one kind needs many rows, the others need more too, to keep their share of the shots.
        short = missing > shares * count
        stretched = missing[short].sum() / (shares[short].sum() + TINY)
        count = max(count, min(stretched, allowance.most_rows(shots, bases)), missing.sum(), 1)
        each = min(max(shots // np.ceil(count), MIN_SHOTS), allowance.max_row_shots)
        return Order(int(shots), scale, shares, missing, int(each))

    def _expected(self, scale: float, shots: float) -> tuple[Expectation, Array]:
        """The expectation, and its needs summed over the terms of each group."""
        rows = self.allowance.rows_for(shots, len(self.groups), self._frames, self.width)
        expectation = Expectation(self.groups, scale, shots / max(rows, 1), self.conditions)
        needs = np.zeros((len(self.groups), 2, 2))
        # A term whose signal is lost must not take the shots of the others.
        weights = self._weights**2 * np.minimum(1, 1e2 * np.exp(-2 * expectation.outlook.loss))
        np.add.at(needs, expectation.group_of, weights[:, None, None] * expectation.needs)
        return expectation, needs

    @cached_property
    def _weights(self) -> Array:
        weights = abs(np.concatenate([group.weights for group in self.groups]))
        return weights / weights.max()

    @cached_property
    def _frames(self) -> float:
        return self._typical(np.concatenate([group.outlook.frames for group in self.groups]))

    def _typical(self, values: Array) -> float:
        return float(np.average(values, weights=self._weights**2))
