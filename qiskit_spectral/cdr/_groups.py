"""Terms that share a measurement basis, with their target rows, training rows and samples."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.analysis._sampling import Draws, draw_paths
from qiskit_spectral.cdr._components import Coefficients, Components, PointValues
from qiskit_spectral.cdr._damping import Damping
from qiskit_spectral.cdr._estimates import Projection, Sample
from qiskit_spectral.cdr._regression import Forecast
from qiskit_spectral.cdr._training import TableBuilder, TrainingTable
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.circuits._template import QUARTER_TURN, Template
from qiskit_spectral.fourier._designs import Design

# The two kinds of row, and the two noise scales, as array indices.
TARGET, TRAINING = 0, 1
PLAIN, FOLDED = 0, 1
# Their scatter gives their error, so a check needs a few rows.
_FEWEST_CHECKS = 5
# Walkers of one population descend from few ancestors, and miss paths that matter. So several draw,
# while that takes under a fifth of a second (`accuracy` and `speed` benchmarks).
_POPULATIONS, _DRAWING_STEPS, _STEPS_PER_TERM = 12, 12_000, 60


class Series(Protocol):
    """An endless, reproducible sequence of rows, of which a prefix is measured."""

    @property
    def seed(self) -> str: ...

    @property
    def minimum(self) -> int:
        """The shortest prefix that determines the unknowns and their errors."""

    @property
    def block(self) -> int:
        """A prefix grows by this many rows at a time."""

    def places(self, rows: Array) -> Array:
        """Which of its distinct sets of angles each row runs."""

    def angles(self, rows: Array) -> Array: ...

    def cells(self, rows: Array) -> tuple[Array, Array]:
        """Each row's cell, and how many rows ran it before. A cell's frames are balanced."""


@dataclass(frozen=True, eq=False)
class RepeatedRows:
    """A fixed table of angles, over and over: requested points, or training rows."""

    components: ClassVar[Components] = PointValues()
    table: Array
    fewest_repeats: int
    seed: str

    @property
    def block(self) -> int:
        return len(self.table)

    @property
    def minimum(self) -> int:
        return self.fewest_repeats * self.block

    @property
    def unknowns(self) -> int:
        return self.block

    def places(self, rows: Array) -> Array:
        return rows % self.block

    def angles(self, rows: Array) -> Array:
        return self.table[self.places(rows)]

    def cells(self, rows: Array) -> tuple[Array, Array]:
        return rows % self.block, rows // self.block

    def sizes(self, terms: int) -> list[int]:
        """How many numbers the rows must determine, for each term."""
        return [self.block] * terms

    def projections(self, sample: Sample) -> list[Projection]:
        """One per term."""
        means = Projection.onto_means(sample.rows % self.block, sample.shots)
        return [means] * sample.values.shape[1]

    def row_width(self, terms: int) -> int:
        """The numbers that a row takes in the fit."""
        return terms

    def distinct_angles(self, sample: Sample) -> Array:
        return self.table

    def in_components(self, values: Array, projection: Projection) -> Array:
        """Functions of ``distinct_angles``, as the numbers that a term is fitted as."""
        return values


@dataclass(frozen=True, eq=False)
class LandscapeRows:
    """The points of a design, each with a frame of its own."""

    components: ClassVar[Components] = Coefficients()
    template: Template
    design: Design

    @property
    def seed(self) -> str:
        return self.design.seed

    @property
    def block(self) -> int:
        return self.design.block

    @property
    def minimum(self) -> int:
        return self.design.minimum

    @property
    def unknowns(self) -> int:
        return min(max(basis.size for basis in self.design.bases), self.minimum)

    def places(self, rows: Array) -> Array:
        return rows

    def points(self, rows: Array) -> Array:
        return self.design.points(rows.max() + 1)[rows]

    def angles(self, rows: Array) -> Array:
        return self.template.angles(self.points(rows))

    def cells(self, rows: Array) -> tuple[Array, Array]:
        return rows, np.zeros_like(rows)

    def sizes(self, terms: int) -> list[int]:
        return [basis.size for basis in self.design.bases]

    def row_width(self, terms: int) -> int:
        return sum(self.sizes(terms))

    def distinct_angles(self, sample: Sample) -> Array:
        return self.angles(sample.rows)

    def in_components(self, values: Array, projection: Projection) -> Array:
        return projection.solve(values)

    def projections(self, sample: Sample) -> list[Projection]:
        """One per term. Terms with equal bases share theirs."""
        points = self.points(sample.rows)
        unique = {basis.key: basis for basis in self.design.bases}
        solved = {
            key: Projection.onto(basis(points), sample.shots) for key, basis in unique.items()
        }
        return [solved[basis.key] for basis in self.design.bases]


@dataclass(frozen=True, eq=False)
class CheckRows:
    """The rows of a training table in a new order, to check a model against the device of today."""

    table: Array
    seed: str

    @property
    def block(self) -> int:
        return min(len(self.table), 1)

    @property
    def minimum(self) -> int:
        return _FEWEST_CHECKS * self.block

    def places(self, rows: Array) -> Array:
        return generator(self.seed, "order").permutation(len(self.table))[rows % len(self.table)]

    def angles(self, rows: Array) -> Array:
        return self.table[self.places(rows)]

    def cells(self, rows: Array) -> tuple[Array, Array]:
        return rows, np.zeros_like(rows)


Targets = RepeatedRows | LandscapeRows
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
