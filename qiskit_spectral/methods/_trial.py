"""A few rows of the first round, which find whether twirling or decoupling hurts on this device.

The same training rows run under each candidate, as they are and with tripled two-qubit gates.
Coherent errors grow faster under tripling than the errors of the added pulses, so it shows them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._inference import FULL_FOLD
from qiskit_spectral.cdr._readings import SIGNIFICANCE
from qiskit_spectral.circuits._programs import Suppression
from qiskit_spectral.execution._requests import Steps
from qiskit_spectral.methods._framed import framed_request

_SCALES = (1.0, FULL_FOLD)
# The trial takes this share of the shots, or half of it in a large call. More tells smaller effects
# apart, and none of it enters the result (`accuracy` and `harm` benchmarks).
_SHARE, _ENOUGH = 0.03, 12_000
_FEWEST_ROWS, _MOST_ROWS = 12, 96
# Twirling also removes a bias that the trial cannot see, so it is worth this share of the signal.
_SMALL_LOSS = 0.02


@dataclass(frozen=True)
class Trial:
    """Some of one group's training rows, for each candidate and scale, in so many ``shots``."""

    group: Group
    candidates: Sequence[Suppression]
    shots: int

    @classmethod
    def of(
        cls,
        groups: Sequence[Group],
        candidates: Sequence[Suppression],
        allowance: Allowance,
        spare: float,
    ) -> Trial | None:
        """None if there is nothing to try, or it would take more than the ``spare`` shots."""
        trained = [group for group in groups if len(group.table.turned)]
        if not (candidates and trained) or allowance.row_price:
            return None
        trial = cls(max(trained, key=lambda group: abs(group.weights).sum()), candidates, 0)
        total = allowance.nominal([group.targets for group in groups])
        shots = min(max(_SHARE * total / 2, _ENOUGH), _SHARE * total, spare)
        if not allowance.counts_shots:
            shots = trial.rows_range[0] * allowance.default_shots
        trial = cls(trial.group, candidates, int(shots))
        return trial if trial.largest_row >= MIN_SHOTS else None

    @property
    def rows_range(self) -> tuple[int, int]:
        runs = len(self.candidates) * len(_SCALES)
        return runs * _FEWEST_ROWS, runs * _MOST_ROWS

    @property
    def largest_row(self) -> int:
        return self.shots // self.rows_range[0]

    def steps(
        self, problem: Problem, allowance: Allowance, row_shots: int, simulated: bool
    ) -> Steps[tuple[Suppression, int, int]]:
        """The verdict, the shots asked for, and those spent."""
        runs, group = list(product(self.candidates, _SCALES)), self.group
        rows = np.arange(min(self.shots // row_shots // len(runs), _MOST_ROWS))
        settings = group.training, rows, group.labels, allowance.row_precision(row_shots), "trial"
        framed = [framed_request(problem.program(scale, own), *settings) for own, scale in runs]
        records = yield [request for request, _ in framed]
        values = [signs * record.values for (_, signs), record in zip(framed, records, strict=True)]
        weights = group.table.ideal[group.training.places(rows)] * abs(group.weights)
        kept = np.sum(values * weights, axis=2).reshape(-1, len(_SCALES), len(rows)).sum(axis=1)
        verdict = _verdict(dict(zip(self.candidates, kept, strict=True)), simulated)
        return verdict, len(runs) * len(rows) * row_shots, sum(record.spent for record in records)


def _verdict(scores: dict[Suppression, Array], simulated: bool) -> Suppression:
    """Each addition stays unless it clearly costs signal. On a simulator it must clearly help."""

    def stays(without: Suppression, added: Suppression) -> bool:
        gains = scores[added] - scores[without]
        error = SIGNIFICANCE * gains.std(ddof=1) / len(gains) ** 0.5 + 1e-9
        if simulated:
            return bool(gains.mean() > error / 2)
        return bool(-gains.mean() < max(error, _SMALL_LOSS * scores[without].mean()))

    least, *_, most = scores
    middle = Suppression(most.twirling, least.decoupling)
    best = most if stays(middle, most) else middle
    return best if stays(least, best) else least
