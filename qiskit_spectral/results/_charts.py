"""Fitted terms, stacked so that any observable's coefficients are one matrix product away."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from qiskit.primitives import PubResult

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._draws import BIAS, NOISE, variance
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._inference import TermFit
from qiskit_spectral.cdr._series import LandscapeRows
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.fourier._designs import Domain
from qiskit_spectral.fourier._frequencies import distinct, synthesize
from qiskit_spectral.results._answers import COLUMNS, Summary, Values, columns_of, training_of
from qiskit_spectral.results._landscape import Landscape, Measurement, Training


@dataclass(frozen=True, eq=False)
class Chart:
    """The landscapes of terms that were measured together.

    Attributes:
        mixing: Sparse, from the functions of all terms to ``frequencies``.
        table: ``COLUMNS`` numbers for each function.
        owner: The index in ``labels`` of each function's term.
        unscaled: The terms whose bias is a guess.
    """

    labels: tuple[str, ...]
    frequencies: Array
    mixing: Any
    table: Array
    owner: Array
    unscaled: frozenset[str]
    measurements: Sequence[Measurement]
    training: Mapping[str, Training]
    warnings: Sequence[str]

    @classmethod
    def of(
        cls,
        groups: Sequence[Group[LandscapeRows]],
        fits: Mapping[str, TermFit],
        warnings: Sequence[str],
    ) -> Chart:
        """Return the chart of measured groups, given the fit of each of their terms."""
        bases: dict[str, Basis] = {}
        measurements = []
        for group in groups:
            bases |= dict(zip(group.labels, group.targets.design.bases, strict=True))
            for scale, sample in sorted(group.samples.items()):
                points = group.targets.points(sample.rows)
                measurements.append(
                    Measurement(group.labels, points, sample.values, sample.shots, float(scale))
                )
        frequencies, index = distinct(np.vstack([basis.frequencies for basis in bases.values()]))
        merging = scipy.sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))))
        return cls(
            labels=tuple(bases),
            frequencies=frequencies,
            mixing=merging @ scipy.sparse.block_diag([basis.mixing for basis in bases.values()]),
            table=np.vstack([columns_of(fits[label]) for label in bases]),
            owner=np.repeat(np.arange(len(bases)), [basis.size for basis in bases.values()]),
            unscaled=frozenset(label for label, fit in fits.items() if not fit.rescaled),
            measurements=measurements,
            training=training_of(groups, fits),
            warnings=warnings,
        )

    @property
    def nbytes(self) -> int:
        """The rough size of the chart in memory."""
        rows = sum(part.points.nbytes + part.values.nbytes for part in self.measurements)
        return rows + self.table.nbytes + self.frequencies.nbytes + 2 * self.mixing.data.nbytes

    def answers_for(self, terms: Terms) -> bool:
        """Return whether it holds any part of an observable."""
        return not terms.keys().isdisjoint(self.labels)

    def training_for(self, terms: Terms) -> Mapping[str, Training]:
        """Return the training data behind its part of an observable."""
        return {label: data for label, data in self.training.items() if label in terms}

    def coefficients(self, terms: Terms) -> Array:
        """Return the Fourier coefficients of an observable, shape ``(frequencies, COLUMNS)``."""
        weights = np.array([terms.get(label, 0.0) for label in self.labels])
        return self.mixing @ (weights[self.owner, None] * self.table)


@dataclass(frozen=True, eq=False)
class Charted:
    """The charts that hold a pub's terms. A term in none of them is zero."""

    charts: Sequence[Chart]
    parameter_names: tuple[str, ...]
    domain: Domain
    summary: Summary

    def result(self, query: Query) -> PubResult:
        """Return the pub's result, by summing each observable's Fourier series at its points."""
        table = np.zeros((len(query.point_of), COLUMNS))
        for observable, cells in query.by_observable():
            terms, points = query.observables[observable], query.points[query.point_of[cells]]
            for chart in self._holding(terms):
                table[cells] += synthesize(points, chart.frequencies, chart.coefficients(terms))
        known = np.array([self._known(terms) for terms in query.observables])
        return Values(table, known, self.summary).result(query)

    def landscape(self, query: Query) -> Landscape:
        """Return the landscape of the query's only observable."""
        terms, constant = query.observables[0], query.constants[0]
        charts = self._holding(terms)
        origin = np.zeros((1, len(self.parameter_names)))
        frequencies, index = distinct(np.vstack([origin, *(chart.frequencies for chart in charts)]))
        table = np.zeros((len(frequencies), COLUMNS), dtype=complex)
        # The identity adds the same to the mitigated and the unmitigated value, and no error.
        identity = np.zeros((1, COLUMNS))
        identity[0, [0, -1]] = constant
        parts = [identity, *(chart.coefficients(terms) for chart in charts)]
        np.add.at(table, index, np.vstack(parts))
        used = table.any(axis=1)
        # By Parseval, this is the RMS over the landscape.
        bias = float(np.sqrt(variance(table, BIAS).sum()))
        biases = {"bias": bias} if self._known(terms) else {"bias": np.nan, "guessed_bias": bias}
        measurements: list[Measurement] = []
        training: dict[str, Training] = {}
        for chart in charts:
            measurements += [part for part in chart.measurements if terms.keys() & set(part.terms)]
            training.update(chart.training_for(terms))
        return Landscape._from_table(
            frequencies[used],
            table[used][:, np.r_[: NOISE.stop, -1]],
            table[used, BIAS],
            parameter_names=self.parameter_names,
            domain={self.parameter_names[axis]: ends for axis, ends in self.domain.items()},
            terms=dict(terms),
            constant=float(constant),
            measurements=measurements,
            training=training,
            metadata={
                "method": self.summary.method,
                "reason": self.summary.reason,
                "shots": self.summary.shots,
                **self.summary.recipe,
                **biases,
                "measured_at": self.summary.measured_at if charts else None,
                "warnings": list(self.summary.warnings),
            },
        )

    def _holding(self, terms: Terms) -> list[Chart]:
        """Return the charts that hold any part of an observable."""
        return [chart for chart in self.charts if chart.answers_for(terms)]

    def _known(self, terms: Terms) -> bool:
        """Return whether an observable's bias is known, which takes all its terms rescaled."""
        return all(chart.unscaled.isdisjoint(terms) for chart in self._holding(terms))
