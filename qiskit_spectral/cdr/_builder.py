"""From the bases of an observable to groups, with their training tables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._losses import Losses, listed_losses
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.analysis._sampling import Draws, draw_paths
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._mixture import Mixture
from qiskit_spectral.cdr._outlook import Outlook
from qiskit_spectral.cdr._series import Targets
from qiskit_spectral.cdr._training import Factors, TableBuilder, TrainingTable
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.circuits._tiles import Tiling

# Walkers of one population descend from few ancestors, and miss paths that matter. So several draw,
# while that takes under a fifth of a second (`accuracy` and `speed` benchmarks).
_POPULATIONS, _DRAWING_STEPS, _STEPS_PER_TERM = 12, 12_000, 60
_FORECAST_PATHS = 4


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
        self._problem, self._bases, self._seed = problem, bases, seed
        self._reference = Factors.of(reference)
        rotations = problem.rotations
        cones = [rotations.cone(label) for labels in bases for label in labels]
        steps = sum(cone.mask.bit_count() + _STEPS_PER_TERM for cone in cones)
        rng = generator(seed, "paths")
        count = int(np.clip(_DRAWING_STEPS // steps, 1, _POPULATIONS)) if thorough else 1
        populations = [draw_paths(rotations, cones, reference, rng) for _ in range(count)]
        draws = map(_merged, zip(*populations, strict=True))
        self._tables = [
            TableBuilder(rotations, labels, [next(draws) for _ in labels]) for labels in bases
        ]
        self.fewest_rows = sum(2 * table.fewest_rows for table in self._tables)

    def tiling(self, most: int) -> Tiling:
        """Return at most so many tiles for the circuit and the terms of all bases."""
        labels = (label for labels in self._bases for label in labels)
        return self._problem.program.tiling(labels, most)

    def build(
        self,
        targets: Sequence[Targets],
        weights: Terms,
        extra_rows: int,
        tiling: Tiling,
        error_factor: float,
    ) -> list[Group]:
        """Return a group for each basis.

        Args:
            targets: The rows of the user's own circuit, for each basis.
            weights: The weight of each term.
            extra_rows: Training rows, which are shared among the bases by those weights.
            tiling: Where the rows run.
            error_factor: How many times their listed errors the gates are expected to have.
        """
        by_basis = [np.array([weights[label] for label in labels]) for labels in self._bases]
        shares = np.array([np.sqrt(np.abs(sizes).sum()) for sizes in by_basis])
        extras = (extra_rows / 2 * shares / shares.sum()).astype(int).tolist()
        seeds = [f"{self._seed} training {index}" for index in range(len(shares))]
        tables = [
            builder.build(extra, abs(sizes), self._reference, generator(seed))
            for builder, extra, sizes, seed in zip(
                self._tables, extras, by_basis, seeds, strict=True
            )
        ]
        paths = [_some_paths(*pair) for pair in zip(self._bases, tables, strict=True)]
        listed = listed_losses(self._problem, [term for basis in paths for term in basis])
        ends = np.cumsum([len(labels) for labels in self._bases])[:-1]
        losses = map(Losses, *(np.split(field, ends) for field in listed))

        groups = []
        for index, (table, loss) in enumerate(zip(tables, losses, strict=True)):
            total, foldable = loss.expected(error_factor)
            mixture, factors = Mixture.forecast(tiling, total, foldable)
            outlook = Outlook.before_any_row(
                table, factors * total, factors * foldable, mixture.variance(1)
            )
            design = self._bases[index], by_basis[index], targets[index], table, seeds[index]
            groups.append(Group(*design, factors * loss.foldable, outlook, mixture))
        return groups


def _some_paths(labels: Sequence[str], table: TrainingTable) -> list[tuple[str, Array]]:
    """Each term, with the first few training rows that hold it."""
    held = [np.flatnonzero(column >= 0)[:_FORECAST_PATHS] for column in table.path_of.T]
    return [(label, table.turned[rows]) for label, rows in zip(labels, held, strict=True)]


def _merged(populations: Sequence[Draws]) -> Draws:
    """One from each in turn, so that the first few are independent."""
    turns = zip_longest(*(own.sines for own in populations))
    log_weights = [own.log_weight for own in populations if own.sines] or [0.0]
    log_mean = np.logaddexp.reduce(log_weights) - np.log(len(populations))
    return Draws([path for turn in turns for path in turn if path is not None], log_mean)
