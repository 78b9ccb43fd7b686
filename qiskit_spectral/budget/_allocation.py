"""Sharing shots among measurement bases, target and training rows, and noise scales.

A pilot measures a little of everything at the device's own noise. Its fit forecasts the error of
any way to spend the rest, and the second round takes the best one. All the rows of a round have
the same shots, so that they share jobs, and the device drifts under all of them alike.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.cdr._extrapolation import folding_exponent, mixing_weights, path_covariance
from qiskit_spectral.cdr._groups import FOLDED, PLAIN, TARGET, TRAINING, Group
from qiskit_spectral.cdr._regression import Forecast

NOISE_SCALES = (1.0, 1.5, 2.0, 3.0, 5.0, 7.0)
# The variance that a frame adds to a term on a rough device: typically, and at most.
TYPICAL_FRAMES, NOISIEST_FRAMES = 0.002, 0.02
# These were set on the `accuracy` benchmark. A larger pilot, in shots and in target rows, forecasts
# better and leaves less to allocate.
_PILOT_SHARE, _PILOT_TARGET_ROWS = 0.12, 0.1
# Folding is chosen on a forecast, so it must promise clearly less error.
_FOLDING_MARGIN = 1.1
# Terms of a basis are correlated, and the pilot's variances are estimates.
_PRECISION_MARGIN = 0.7
# Each step towards a precision overshoots by at most this factor. Finer steps take longer.
_LADDER_STEP = 1.2
# Training also shows drift and uneven damping, which the forecast does not count. So it gets the
# share of the shots that the device loses of the signal, within these bounds, or more.
_LEAST_TRAINING = 0.02, 0.12
# Rows may outnumber those wanted by this factor, to keep their shares beside large tables.
STRETCH = 3


class Order(NamedTuple):
    """Rows to add, shape ``(groups, kinds, scales)``, and the shots of each."""

    rows: Array
    shots: int
    noise_scale: float = 1.0

    @property
    def cost(self) -> int:
        return int(self.rows.sum()) * self.shots


def pilot(
    groups: Sequence[Group], allowance: Allowance, noise_scale: float | None, width: int
) -> Order:
    """The first round, for the groups that have no forecast yet. A row holds ``width`` numbers."""
    fresh = np.array([group.forecasts is None for group in groups])
    minimum, block = _minimum_rows(groups), _blocks(groups)
    rows = np.zeros_like(minimum)
    rows[fresh, :, PLAIN] = minimum[fresh, :, PLAIN]
    if not fresh.any() or not allowance.counts_shots:
        return Order(rows, allowance.default_shots)

    total = allowance.nominal([group.targets for group in groups])
    wanted = allowance.rows_for(total, len(groups))
    owed = fewest_rows(groups, noise_scale)
    extra = min(_PILOT_TARGET_ROWS * wanted, (total / MIN_SHOTS - owed) / 4) / len(groups)
    extra_blocks = np.maximum(extra - minimum[fresh, TARGET, PLAIN], 0) // block[fresh, TARGET, 0]
    rows[fresh, TARGET, PLAIN] += (extra_blocks * block[fresh, TARGET, 0]).astype(int)
    later = owed - minimum[fresh, :, PLAIN].sum()
    shots = min(_PILOT_SHARE * total, total - later * MIN_SHOTS)
    if not later and total < 4 * MIN_SHOTS * rows.sum():
        shots = total
    fine = allowance.fine_rows(total, TYPICAL_FRAMES, width) * shots / total
    # Where rows are cheap, targets catch up first: their shots count whatever the pilot finds.
    targets, training = rows.sum(axis=(0, 2)).tolist()
    rows[:, TARGET] *= max(round(min(fine - training, 2 * training) / targets), 1)
    rows *= max(int(fine / rows.sum()), 1)
    return Order(rows, int(np.clip(shots / rows.sum(), MIN_SHOTS, allowance.max_row_shots)))


def follow_up(
    groups: Sequence[Group],
    allowance: Allowance,
    shots_left: int,
    noise_scales: Sequence[float],
    width: int,
) -> Order:
    """The second round: the choice of noise scale and of rows with the least error per shot."""
    choices = []
    for noise_scale in noise_scales:
        model = _ErrorModel(groups, noise_scale, allowance, width)
        if order := _best_order(model, allowance, shots_left):
            variance, bias = model.errors(order)
            cost = model.held.sum() + order.cost
            if allowance.spends_budget:
                cost = 1
            margin = _FOLDING_MARGIN if noise_scale > 1 else 1
            choices.append(((variance + bias + 1e-18) * cost * margin, order))
    return min(choices, key=lambda choice: choice[0])[1]


def fewest_rows(groups: Sequence[Group], noise_scale: float | None) -> int:
    """The rows still missing for a fit at this noise scale."""
    return int(_missing_rows(groups, noise_scale or 1).sum())


class _ErrorModel:
    """The mean square error of a pub as a function of the shots in each cell of an order."""

    def __init__(
        self, groups: Sequence[Group], noise_scale: float, allowance: Allowance, width: int
    ) -> None:
        self.groups, self.noise_scale = groups, noise_scale
        self._allowance, self._width, self._levels = allowance, width, 1 + (noise_scale > 1)
        self.held = np.array([group.shots_held() for group in groups])
        self.missing, self._block = _missing_rows(groups, noise_scale), _blocks(groups)
        self._open = (self._block > 0) & (np.arange(2) < self._levels)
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
        table_rows = np.array([len(group.table.turned) for group in groups])[self._group_of]
        self._noise = np.column_stack(
            [
                terms.target_noise * terms.kept * unknowns,
                terms.training_noise * terms.power * table_rows,
            ]
        )[:, :, None]
        self._frames = self._typical(terms.frame_variance)
        self._least_training = np.clip(1 - self._typical(terms.slope), *_LEAST_TRAINING)

        # What a model knows from earlier calls, as the training shots that would tell as much.
        self._known = np.zeros_like(self.held)
        worth = terms.training_noise * table_rows / (np.asarray(terms.slope_variance) + TINY)
        for index, group in enumerate(groups):
            if group.prior is not None:
                self._known[index, TRAINING] = np.median(worth[self._group_of == index])

    def errors(self, order: Order) -> tuple[float, float]:
        """The variance, and the squared bias."""
        mix, noise = self._mix(self.held + order.rows * float(order.shots))
        bias = np.einsum("ts,tsr,tr->t", mix, self._bias, mix)
        return float(self.weights @ np.sum(mix**2 * noise, axis=1)), float(self.weights @ bias)

    def order(self, shots: int) -> Order:
        """Spend ``shots`` in whole blocks of rows, as near to the ideal shares as they allow."""
        allowance = self._allowance
        coarse = allowance.rows_for(shots, len(self.groups))
        count = max(coarse, allowance.fine_rows(shots, self._frames, self._width))
        wanted, affordable = self._ideal_shares(shots) * count, shots // MIN_SHOTS
        # If the fewest rows are many, the other cells need more rows too, to keep their share.
        short = self.missing > wanted
        most = 1 if allowance.row_price else max(STRETCH * coarse / (count + TINY), 1)
        stretch = np.clip(self.missing[short].sum() / max(wanted[short].sum(), 1), 1, most)
        block = np.maximum(self._block, 1)
        for factor in (stretch, 1, 0.5, 0):
            extra = np.round(np.maximum(factor * wanted - self.missing, 0) / block)
            rows = self.missing + extra.astype(int) * self._block
            if rows.sum() <= affordable:
                break
        if not rows.any() and self._block.flat[neediest := wanted.argmax()] <= affordable:
            rows.flat[neediest] = self._block.flat[neediest]
        each = shots // max(int(rows.sum()), 1)
        repeats = -(-each // allowance.max_row_shots) or 1
        return Order(rows * repeats, each // repeats, self.noise_scale)

    def _ideal_shares(self, shots: int) -> Array:
        """Neyman allocation: shots in proportion to standard deviation.

        Rows that are held count for the mix of scales, but do not change the shares. With equal
        shares in every round, target and training rows see the same blend of the device's states.
        """
        added = self._open * (shots + 1) / self._open.sum()
        for _ in range(6):
            mix, _ = self._mix(self.held + added)
            need = np.zeros_like(self.held)
            own = self.weights[:, None, None] * mix[:, None] ** 2 * self._noise
            np.add.at(need[:, :, : self._levels], self._group_of, own)
            added = _fill(self._open * np.sqrt(need + TINY), self._known, shots + 1)
            added[:, TRAINING] = np.maximum(
                added[:, TRAINING],
                self._open[:, TRAINING] * self._least_training * added[:, TARGET],
            )
            added += 1e-3 * self._open * added.mean()
        return added / added.sum()

    def _mix(self, shots: Array) -> tuple[Array, Array]:
        cells = np.maximum((shots + self._known)[self._group_of, :, : self._levels], 1)
        noise = np.sum(self._noise / cells, axis=1)
        return mixing_weights(self._slopes, self._bias, noise), noise

    def _typical(self, values: Array | float) -> float:
        return float(np.average(values, weights=self.weights + TINY))


def _best_order(model: _ErrorModel, allowance: Allowance, shots_left: int) -> Order | None:
    if not allowance.counts_shots:
        used = [sample.shots[0] for group in model.groups for sample in group.samples.values()]
        each = int(min(used, default=allowance.default_shots))
        return Order(model.missing, each, model.noise_scale)
    least = model.missing.sum() * MIN_SHOTS
    if least > shots_left:
        return None
    if allowance.precision is None:
        return model.order(shots_left)
    goal = _PRECISION_MARGIN * allowance.precision**2 * model.weights.sum()
    for shots in _ladder(least, model.held.sum() / 8, shots_left):
        order = model.order(shots)
        if model.errors(order)[0] <= goal:
            break
    return order


def _ladder(least: float, step: float, most: float) -> Iterator[int]:
    yield int(least)
    shots = max(least, min(step, most / 256), most / 1024, MIN_SHOTS)
    while shots < most:
        shots = min(_LADDER_STEP * shots, most)
        yield int(shots)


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
