"""A small round that finds whether twirling and decoupling pay on this device.

The same training rows run under each candidate, as they are and with tripled two-qubit gates.
Coherent errors grow faster under tripling than the errors of the added pulses, so it shows them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allocation import TYPICAL_FRAMES
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.cdr._groups import TRAINING, Group
from qiskit_spectral.circuits._programs import Suppression
from qiskit_spectral.execution._requests import Steps
from qiskit_spectral.methods._framed import framed_request

SCALES = (1.0, 3.0)
# The trial takes the first share of the shots, or up to the second to reach so many. More tells
# smaller effects apart, and none of it enters the result (`accuracy` and `harm` benchmarks).
_SHARE, _LARGEST_SHARE, _ENOUGH = 0.015, 0.03, 12_000
_FEWEST_ROWS, _MOST_ROWS = 12, 96
# In standard errors: a gain that is clear, and a loss that is. Twirling also removes a bias that
# the trial cannot see, so it is worth a small share of the signal in any case.
_CLEAR_GAIN, _CLEAR_LOSS, _SMALL_LOSS = 2.0, 3.5, 0.02


@dataclass(frozen=True)
class Trial:
    """So many ``rows`` of one group's training, for each candidate and scale."""

    group: Group
    candidates: Sequence[Suppression]
    rows: int
    shots: int

    @classmethod
    def of(
        cls,
        groups: Sequence[Group],
        candidates: Sequence[Suppression],
        allowance: Allowance,
        spare: float,
    ) -> "Trial | None":
        """None if there is nothing to try, or it would take more than the ``spare`` shots."""
        trained = [group for group in groups if len(group.table.turned)]
        if not (candidates and trained):
            return None
        group, runs = (
            max(trained, key=lambda g: abs(g.weights).sum()),
            len(candidates) * len(SCALES),
        )
        if not allowance.counts_shots:
            return cls(group, candidates, _FEWEST_ROWS, allowance.default_shots)
        total = allowance.nominal([own.targets for own in groups])
        shots = min(max(_SHARE * total, _ENOUGH), _LARGEST_SHARE * total, spare) / runs
        rows = int(np.clip(allowance.fine_rows(shots, TYPICAL_FRAMES, 1), _FEWEST_ROWS, _MOST_ROWS))
        each = int(min(shots / rows, allowance.max_row_shots))
        return cls(group, candidates, rows, each) if each >= MIN_SHOTS else None

    @property
    def size(self) -> int:
        return self.rows * len(self.candidates) * len(SCALES)

    def steps(self, problem: Problem, allowance: Allowance) -> Steps[tuple[Suppression, int]]:
        """The verdict, and the shots spent."""
        group, rows = self.group, np.arange(self.rows)
        series, precision = group.series[TRAINING], allowance.row_precision(self.shots)
        framed = [
            framed_request(
                problem.program(scale, own), series, rows, group.labels, precision, "trial"
            )
            for own, scale in product(self.candidates, SCALES)
        ]
        records = yield [request for request, _ in framed]
        values = [signs * record.values for (_, signs), record in zip(framed, records, strict=True)]
        weights = group.table.ideal_values(rows) * abs(group.weights)
        kept = np.sum(values * weights, axis=2).reshape(-1, len(SCALES), self.rows).sum(axis=1)
        scores = dict(zip(self.candidates, kept, strict=True))
        return _verdict(scores, allowance.device.simulated), sum(r.spent for r in records)


def _verdict(scores: dict[Suppression, Array], simulated: bool) -> Suppression:
    """Each addition stays unless it clearly costs signal. On a simulator it must clearly help."""

    def stays(without: Suppression, added: Suppression) -> bool:
        gains = scores[added] - scores[without]
        error = gains.std(ddof=1) / len(gains) ** 0.5 + 1e-9
        if simulated:
            return bool(gains.mean() > _CLEAR_GAIN * error)
        return bool(-gains.mean() < max(_CLEAR_LOSS * error, _SMALL_LOSS * scores[without].mean()))

    least, *_, most = scores
    middle = Suppression(most.twirling, least.decoupling)
    best = most if stays(middle, most) else middle
    return best if stays(least, best) else least
