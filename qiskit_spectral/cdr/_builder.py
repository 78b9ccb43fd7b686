"""From the bases of an observable to groups, with their training tables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._losses import Losses, listed_losses, lists_errors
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
_POPULATIONS = 12
# The steps that all populations may take. One takes a step for each rotation in a term's cone, and
# the second number of steps more for each term.
_DRAWING_STEPS = 12_000
_STEPS_PER_TERM = 60
# The paths of a term whose listed errors are summed for its forecast. More take longer to plan.
_FORECAST_PATHS = 4


class GroupBuilder:
    """Draws training paths first, since they set the fewest rows, and fills the tables after.

    Args:
        problem: The analysed circuit.
        bases: The terms of each measurement basis.
        reference: The angles at which paths are weighted, shape ``(rows, rotations)``.
        seed: Names every random draw.
        thorough: Whether several populations of walkers may draw paths, and not just one.
    """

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
        paths = [
            _some_paths(labels, table) for labels, table in zip(self._bases, tables, strict=True)
        ]
        listed = listed_losses(self._problem, [term for basis in paths for term in basis])
        ends = np.cumsum([len(labels) for labels in self._bases])[:-1]
        split_fields = [np.split(field, ends) for field in listed]
        losses = [Losses(*fields) for fields in zip(*split_fields, strict=True)]

        # Noisy frames call for many rows, which a mere guess at the losses does not justify.
        has_rates = lists_errors(self._problem)
        groups = []
        for index, (table, loss) in enumerate(zip(tables, losses, strict=True)):
            total, foldable = loss.expected(error_factor)
            mixture, factors = Mixture.forecast(tiling, total, foldable)
            outlook = Outlook.before_any_row(
                table, factors * total, factors * foldable, has_rates * mixture.variance(1)
            )
            group = Group(
                labels=self._bases[index],
                weights=by_basis[index],
                targets=targets[index],
                table=table,
                seed=seeds[index],
                listed_loss=factors * loss.foldable,
                outlook=outlook,
                mixture=mixture,
            )
            groups.append(group)
        return groups


def _some_paths(labels: Sequence[str], table: TrainingTable) -> list[tuple[str, Array]]:
    """Return each term with the angles of the first few training rows that hold it."""
    held = [np.flatnonzero(column >= 0)[:_FORECAST_PATHS] for column in table.path_of.T]
    return [(label, table.turned[rows]) for label, rows in zip(labels, held, strict=True)]


def _merged(populations: Sequence[Draws]) -> Draws:
    """Return the paths of all populations, taken in turns so that the first are independent."""
    turns = zip_longest(*(draws.sines for draws in populations))
    log_weights = [draws.log_weight for draws in populations if draws.sines] or [0.0]
    log_mean = np.logaddexp.reduce(log_weights) - np.log(len(populations))
    return Draws([path for turn in turns for path in turn if path is not None], log_mean)
