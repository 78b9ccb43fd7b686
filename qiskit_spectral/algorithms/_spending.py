"""Sharing what is left of an estimator's ``total_budget`` among the calls of a search."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike

from qiskit_spectral.estimators._base import MitigatingEstimator


def shots_left(estimator: BaseEstimatorV2) -> int | None:
    """Return what is left of the estimator's ``total_budget``, or None if it has none."""
    if not isinstance(estimator, MitigatingEstimator) or estimator.total_budget is None:
        return None
    return max(estimator.total_budget - estimator.usage.shots, 0)


@contextmanager
def capped(estimator: BaseEstimatorV2, shots: int | None) -> Iterator[None]:
    """Lower the estimator's ``shot_budget`` to ``shots`` for a while, unless that is None."""
    if shots is None or not isinstance(estimator, MitigatingEstimator):
        yield
        return
    given = estimator.shot_budget
    estimator.shot_budget = max(min(shots, given or shots), 1)
    try:
        yield
    finally:
        estimator.shot_budget = given


class Purse:
    """Gives each call a share of the shots that are left, in proportion to its planned cost.

    Shots that one call does not spend go to the later ones.

    Args:
        planned: The most shots of each call, in the order of the calls.
    """

    def __init__(self, estimator: BaseEstimatorV2, planned: Sequence[int]) -> None:
        self._estimator, self._planned, self._latest = estimator, deque(planned), 0

    def split_latest(self, calls: int) -> None:
        """Share the shots of the latest call, which was refused, among so many in its place."""
        self._planned.extendleft([self._latest // calls] * calls)

    @contextmanager
    def paying_for(self, pub: EstimatorPubLike) -> Iterator[None]:
        """Hold the next call, which is expected to cost what ``pub`` does, to its share."""
        estimator, left = self._estimator, shots_left(self._estimator)
        self._latest = planned = self._planned.popleft() if self._planned else 0
        if left is None or not isinstance(estimator, MitigatingEstimator):
            yield
            return
        later, total = sum(self._planned), estimator.total_budget
        share = max(left - later, left * planned // max(planned + later, 1))
        # A shot_budget is set only where it is needed, since it also makes exact values noisy.
        cap = share if estimator.plan([pub]).shots > share else None
        # A call that turns out to cost more is refused, and leaves the later calls their shots.
        estimator.total_budget = max(estimator.usage.shots + share, 1)
        try:
            with capped(estimator, cap):
                yield
        finally:
            estimator.total_budget = total
