"""The sequences of rows that are measured: points, a landscape's design, and training rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.cdr._components import Coefficients, Components, PointValues
from qiskit_spectral.cdr._estimates import Projection, Sample
from qiskit_spectral.circuits._template import Template
from qiskit_spectral.fourier._designs import Design

# Their scatter gives their error, so a check needs a few rows.
_FEWEST_CHECKS = 5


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
