"""Sharing shots among measurement bases, target and training rows, and noise scales.

A pilot job measures a little of everything at the device's own noise. Its fit forecasts the error
of any way to spend the rest, and the second job takes the best one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.cdr._extrapolation import folding_exponent, mixing_weights, path_covariance
from qiskit_spectral.cdr._groups import FOLDED, PLAIN, TARGET, TRAINING, Group
from qiskit_spectral.cdr._regression import Forecast

NOISE_SCALES = (1.0, 1.5, 2.0, 3.0, 5.0, 7.0)
# These were set on the `accuracy` benchmark. A larger pilot, in shots and in target rows, forecasts
# better and leaves less to allocate.
_PILOT_SHARE, _PILOT_TARGET_ROWS = 0.15, 0.1
# Training also shows how unevenly paths are damped, which the forecast does not count.
_LEANEST_TRAINING = 0.25
# The share of the shots that lean training must save, since it takes a job of its own.
_WORTH_A_JOB = 0.05
# Each step towards a precision overshoots by at most this factor. Finer steps take longer.
_LADDER_STEP = 1.2
# Folding is chosen on a forecast, so it must promise clearly less error.
_FOLDING_MARGIN = 1.15
# Terms of a basis are correlated, and the pilot's variances are estimates.
_PRECISION_MARGIN = 0.7


class Order(NamedTuple):
    """Rows to add, shape ``(groups, kinds, scales)``, and the shots of a row of each kind."""

    rows: Array
    shots: tuple[int, int]
    noise_scale: float = 1.0

    @property
    def cost(self) -> int:
        return int(self.added.sum())

    @property
    def added(self) -> Array:
        """The shots of each cell, as floats: exact values count for more than an integer holds."""
        return self.rows * np.array(self.shots, dtype=float)[:, None]


def pilot(groups: Sequence[Group], allowance: Allowance, noise_scale: float | None) -> Order:
    """The first job, for the groups that have no forecast yet."""
    fresh = np.array([group.forecasts is None for group in groups])
    minimum, block = _minimum_rows(groups), _blocks(groups)
    rows = np.zeros_like(minimum)
    rows[fresh, :, PLAIN] = minimum[fresh, :, PLAIN]
    if not fresh.any():
        return Order(rows, (0, 0))
    if not allowance.counts_shots:
        return Order(rows, (allowance.default_shots, allowance.default_shots))

    total = allowance.nominal([group.targets for group in groups])
    wanted = allowance.rows_for(total, len(groups))
    owed = fewest_rows(groups, noise_scale)
    extra = min(_PILOT_TARGET_ROWS * wanted, (total / MIN_SHOTS - owed) / 4) / len(groups)
    extra_blocks = np.maximum(extra - minimum[fresh, TARGET, PLAIN], 0) // block[fresh, TARGET, 0]
    rows[fresh, TARGET, PLAIN] += (extra_blocks * block[fresh, TARGET, 0]).astype(int)
    later = owed - minimum[fresh, :, PLAIN].sum()
    shots = min(_PILOT_SHARE * total, total - later * MIN_SHOTS) / rows.sum()
    if not later and total < 4 * MIN_SHOTS * rows.sum():
        shots = total / rows.sum()
    each = int(np.clip(shots, MIN_SHOTS, allowance.max_row_shots))
    return Order(rows, (each, each))


def follow_up(
    groups: Sequence[Group], allowance: Allowance, shots_left: int, noise_scales: Sequence[float]
) -> Order:
    """The second job: the choice of noise scale and of rows with the least error per shot."""
    choices = []
    for noise_scale in noise_scales:
        model = _ErrorModel(groups, noise_scale, allowance)
        if order := _best_order(model, allowance, shots_left):
            variance, bias = model.errors(model.held + order.added)
            cost = model.held.sum() + order.cost
            if allowance.budget is not None and allowance.precision is None:
                cost = 1
            margin = _FOLDING_MARGIN if noise_scale > 1 else 1
            choices.append(((variance + bias + 1e-18) * cost * margin, order))
    return min(choices, key=lambda choice: choice[0])[1]


def fewest_rows(groups: Sequence[Group], noise_scale: float | None) -> int:
    """The rows still missing for a fit at this noise scale."""
    return int(_missing_rows(groups, noise_scale or 1).sum())


def _best_order(model: _ErrorModel, allowance: Allowance, shots_left: int) -> Order | None:
    if not allowance.counts_shots:
        used = [sample.shots[0] for group in model.groups for sample in group.samples.values()]
        each = int(min(used, default=allowance.default_shots))
        return Order(model.missing, (each, each), model.noise_scale)
    least = model.missing.sum() * MIN_SHOTS
    if least > shots_left:
        return None
    if allowance.precision is None:
        return model.order(shots_left)
    goal = _PRECISION_MARGIN * allowance.precision**2 * model.weights.sum()
    for shots in _ladder(least, model.held.sum() / 8, shots_left):
        order = model.order(shots)
        if model.errors(model.held + order.added)[0] <= goal:
            break
    return order


def _ladder(least: float, step: float, most: float) -> Iterator[int]:
    yield int(least)
    shots = max(least, min(step, most / 256), MIN_SHOTS)
    while shots < most:
        shots = min(_LADDER_STEP * shots, most)
        yield int(shots)


class _ErrorModel:
    """The mean square error of a pub as a function of the shots in each cell of an order."""

    def __init__(self, groups: Sequence[Group], noise_scale: float, allowance: Allowance) -> None:
        self.groups, self.noise_scale, self._allowance = groups, noise_scale, allowance
        self._levels = 1 + (noise_scale > 1)
        self.held = np.array([group.shots_held() for group in groups])
        self.missing, self._block = _missing_rows(groups, noise_scale), _blocks(groups)
        self._open = (self._block > 0) & (np.arange(2) < self._levels)
        if allowance.precision is None:
            # A model is trained once. Later calls spend their whole budget on their own points.
            trained = self.held[:, TARGET].sum(axis=1) == 0
            self._open[trained, TRAINING] = False
        self.weights = np.concatenate([group.weights for group in groups]) ** 2
        self.weights /= self.weights.max()
        self._group_of = np.repeat(np.arange(len(groups)), [len(g.labels) for g in groups])

        terms = Forecast(*np.array([f for group in groups for f in group.forecasts or ()]).T)
        expected = terms.slope ** folding_exponent(noise_scale)
        folded = np.where(np.isfinite(terms.folded_slope), terms.folded_slope, expected)
        self._slopes = np.column_stack([terms.slope, folded])[:, : self._levels]
        covariance = path_covariance(self._slopes, np.asarray(terms.spread), noise_scale)
        self._bias = np.multiply(terms.bias_weight, terms.power)[:, None, None] * covariance
        unknowns = np.concatenate([g.targets.sizes(len(g.labels)) for g in groups])
        table_rows = self._block[self._group_of, TRAINING, PLAIN]
        noise = np.column_stack(
            [
                terms.target_noise * terms.kept * unknowns,
                terms.training_noise * terms.power * table_rows,
            ]
        )
        # What frames add to the variance of a shot grows with the square of the noise.
        from_frames = np.average(np.subtract(terms.target_noise, 1), weights=self.weights + TINY)
        growth = 1 + np.clip(from_frames * (noise_scale**2 - 1), 0, 3)
        self._noise = noise[:, :, None] * [1, growth][: self._levels]

    def errors(self, shots: Array) -> tuple[float, float]:
        """The variance, and the squared bias."""
        mix, noise = self._mix(shots)
        bias = np.einsum("ts,tsr,tr->t", mix, self._bias, mix)
        return float(self.weights @ np.sum(mix**2 * noise, axis=1)), float(self.weights @ bias)

    def order(self, shots: int) -> Order:
        """Spend ``shots`` in whole blocks of rows, as near to the ideal shares as they allow."""
        shares = self._ideal_shares(shots)
        wanted = shares * self._allowance.rows_for(shots, len(self.groups))
        affordable = shots // MIN_SHOTS
        # If the fewest rows are many, the other cells need more rows too, to keep their share.
        stretch = np.clip(self.missing.sum() / max(wanted[self.missing > 0].sum(), 1), 1, 2)
        block = np.maximum(self._block, 1)
        for factor in (stretch, 0.5, 0):
            extra = np.round(np.maximum(factor * wanted - self.missing, 0) / block)
            rows = self.missing + extra.astype(int) * self._block
            if rows.sum() <= affordable:
                break
        if not rows.any() and self._block.flat[neediest := wanted.argmax()] <= affordable:
            rows.flat[neediest] = self._block.flat[neediest]
        lean = self.groups[0].targets.lean_training
        target, training = _shots_per_row(rows, shots, shares[:, TRAINING].sum() if lean else 1)
        repeats = -(-target // self._allowance.max_row_shots) or 1
        return Order(rows * repeats, (target // repeats, training // repeats), self.noise_scale)

    def _ideal_shares(self, shots: int) -> Array:
        """Neyman allocation: shots in proportion to standard deviation, net of those held."""
        added = self._open * (shots + 1) / self._open.sum()
        for _ in range(8):
            mix, _ = self._mix(self.held + added)
            need = np.zeros_like(self.held)
            own = self.weights[:, None, None] * mix[:, None] ** 2 * self._noise
            np.add.at(need[:, :, : self._levels], self._group_of, own)
            deviations = self._open * np.sqrt(need + TINY)
            added = _fill(deviations, self.held, shots + 1)
            added += 1e-3 * self._open * added.mean()
        return added / added.sum()

    def _mix(self, shots: Array) -> tuple[Array, Array]:
        cells = np.maximum(shots[self._group_of, :, : self._levels], 1)
        noise = np.sum(self._noise / cells, axis=1)
        return mixing_weights(self._slopes, self._bias, noise), noise


def _shots_per_row(rows: Array, shots: int, training_share: float) -> tuple[int, int]:
    """Equal for both kinds, which makes one job, unless that would waste many on training."""
    target_rows, training_rows = rows.sum(axis=(0, 2)).tolist()
    each = shots // max(target_rows + training_rows, 1)
    if not (target_rows and training_rows):
        return each, each
    training = int(max(training_share * shots / training_rows, _LEANEST_TRAINING * each, MIN_SHOTS))
    if (each - training) * training_rows < _WORTH_A_JOB * shots:
        return each, each
    return (shots - training * training_rows) // target_rows, training


def _fill(shares: Array, held: Array, shots: float) -> Array:
    """Add ``shots`` so that totals follow ``shares``, except where more is held already."""
    active = shares > 0
    while True:
        level = (shots + held[active].sum()) / shares[active].sum()
        added = active * (level * shares - held)
        if (added >= 0).all():
            return added
        active &= added > 0


def _minimum_rows(groups: Sequence[Group]) -> Array:
    return np.array([[[series.minimum] * 2 for series in group.series] for group in groups])


def _blocks(groups: Sequence[Group]) -> Array:
    return np.array([[[series.block] * 2 for series in group.series] for group in groups])


def _missing_rows(groups: Sequence[Group], noise_scale: float) -> Array:
    held = np.array([group.rows_held() for group in groups], dtype=int)
    missing = np.maximum(_minimum_rows(groups) - held, 0)
    missing[:, :, FOLDED] *= noise_scale > 1
    return missing
