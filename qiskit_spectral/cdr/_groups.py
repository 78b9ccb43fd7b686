"""Terms that share a measurement basis, with their target rows, training rows and samples."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._damping import Damping
from qiskit_spectral.cdr._estimates import Sample
from qiskit_spectral.cdr._regression import Forecast
from qiskit_spectral.cdr._series import CheckRows, RepeatedRows, Series, Targets
from qiskit_spectral.cdr._training import TrainingTable
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.circuits._template import QUARTER_TURN

# The two kinds of row, and the two noise scales, as array indices.
TARGET, TRAINING = 0, 1
PLAIN, FOLDED = 0, 1

Rows = TypeVar("Rows", bound=Targets)


@dataclass(frozen=True, eq=False)
class Group(Generic[Rows]):
    """The terms of one measurement basis. Measuring makes a new group, so a failure spoils none.

    Attributes:
        weights: Of each term in the pub at hand.
        samples: By kind of row and noise scale.
        dampings: From the training samples, once they are fitted.
        forecasts: From the latest fit.
        prior: The dampings that earlier calls left. Training rows then only check them.
    """

    labels: tuple[str, ...]
    weights: Array
    targets: Rows
    table: TrainingTable
    seed: str
    samples: Mapping[tuple[int, int], Sample] = field(default_factory=dict)
    dampings: Sequence[Damping | None] | None = None
    forecasts: Sequence[Forecast] | None = None
    prior: Sequence[Damping | None] | None = None

    @cached_property
    def series(self) -> tuple[Series, Series]:
        angles = self.table.turned * QUARTER_TURN
        if self.prior is None:
            return self.targets, RepeatedRows(angles, 2, self.seed)
        noisy = any(damping and not damping.exact for damping in self.prior)
        return self.targets, CheckRows(
            angles if noisy else angles[:0], f"{self.targets.seed} check"
        )

    def rows_held(self) -> Array:
        """Shape ``(kinds, scales)``."""
        return self._tally(lambda sample: len(sample.rows))

    def shots_held(self) -> Array:
        return self._tally(lambda sample: sample.shots.sum())

    def with_samples(self, new: Mapping[tuple[int, int], Sample]) -> Group:
        samples = dict(self.samples)
        for key, sample in new.items():
            samples[key] = samples[key].extended(sample) if key in samples else sample
        trained = any(kind == TRAINING for kind, _ in new)
        return replace(self, samples=samples, dampings=None if trained else self.dampings)

    def of_kind(self, kind: int) -> list[Sample]:
        return [self.samples[key] for key in sorted(self.samples) if key[0] == kind]

    def weighted(self, weights: Terms) -> Group:
        return replace(self, weights=np.array([weights.get(label, 0.0) for label in self.labels]))

    @property
    def nbytes(self) -> int:
        arrays = [array for sample in self.samples.values() for array in sample]
        arrays += [damping.replicas for damping in self.dampings or () if damping]
        arrays += [a for paths in self.table.terms if paths for a in (paths.cosines, paths.sines)]
        return sum(array.nbytes for array in arrays) + 9 * self.table.turned.size

    def _tally(self, count: Callable[[Sample], float]) -> Array:
        tally = np.zeros((2, 2))
        for key, sample in self.samples.items():
            tally[key] = count(sample)
        return tally
