"""From the bases of an observable to groups, with their training tables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.analysis._sampling import Draws, draw_paths
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._series import Targets
from qiskit_spectral.cdr._training import TableBuilder
from qiskit_spectral.circuits._observables import Terms

# Walkers of one population descend from few ancestors, and miss paths that matter. So several draw,
# while that takes under a fifth of a second (`accuracy` and `speed` benchmarks).
_POPULATIONS, _DRAWING_STEPS, _STEPS_PER_TERM = 12, 12_000, 60


class GroupBuilder:
    """Draws training paths first, since they set the fewest rows, and fills the tables after."""

    def __init__(
        self,
        problem: Problem,
        bases: Sequence[tuple[str, ...]],
        reference: Array,
        seed: str,
        thorough: bool = True,
    ) -> None:
        self._bases, self._reference, self._seed = bases, reference, seed
        rotations = problem.rotations
        cones = [rotations.cone(label) for labels in bases for label in labels]
        steps, rng = (
            sum(cone.mask.bit_count() + _STEPS_PER_TERM for cone in cones),
            generator(seed, "paths"),
        )
        count = int(np.clip(_DRAWING_STEPS // steps, 1, _POPULATIONS)) if thorough else 1
        populations = [draw_paths(rotations, cones, reference, rng) for _ in range(count)]
        draws = map(_merged, zip(*populations, strict=True))
        self._tables = [
            TableBuilder(rotations, labels, [next(draws) for _ in labels]) for labels in bases
        ]
        self.fewest_rows = sum(2 * table.fewest_rows for table in self._tables)

    def build(self, targets: Sequence[Targets], weights: Terms, extra_rows: int) -> list[Group]:
        """Share ``extra_rows`` training rows among the bases, by the weight of their terms."""
        own_weights = [np.array([weights[label] for label in labels]) for labels in self._bases]
        shares = np.array([np.sqrt(np.abs(own).sum()) for own in own_weights])
        groups = []
        for index, labels in enumerate(self._bases):
            extra = int(extra_rows / 2 * shares[index] / shares.sum())
            seed, own = f"{self._seed} training {index}", own_weights[index]
            table = self._tables[index].build(extra, abs(own), self._reference, generator(seed))
            groups.append(Group(labels, own, targets[index], table, seed))
        return groups


def _merged(populations: Sequence[Draws]) -> Draws:
    """One from each in turn, so that the first few are independent."""
    turns = zip_longest(*(own.sines for own in populations))
    log_weights = [own.log_weight for own in populations if own.sines] or [0.0]
    log_mean = np.logaddexp.reduce(log_weights) - np.log(len(populations))
    return Draws([path for turn in turns for path in turn if path is not None], log_mean)
