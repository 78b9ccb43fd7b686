"""Clifford training rows, in which one sampled path of each term is the only path."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.analysis._cones import Rotations
from qiskit_spectral.analysis._sampling import Draws, Path, follow
from qiskit_spectral.circuits._paulis import to_flags

MAX_PATHS = 96


@dataclass(frozen=True, eq=False)
class TermPaths:
    """The paths that train one term, P of them.

    Attributes:
        columns: The rotations at which any of them branches.
        cosines: Shape ``(P, columns)``: where each takes the cosine.
        sines: Shape ``(P, columns)``: where each takes the sine.
        signs: The term's ideal value, ±1, in a row that holds the path.
        weights: How much of the term each path stands for. They sum to one.
        inclusion: The chance that another draw would have held the path too.
        log_power: The log of each path's mean square over the reference angles.
        power: The summed mean squares of all the term's paths, drawn or not.
        families: Equal for paths that are one function of the parameters, and so cannot be told
            apart in the term.
    """

    columns: Array
    cosines: Array
    sines: Array
    signs: Array
    weights: Array
    inclusion: Array
    log_power: Array
    power: float
    families: Array

    @cached_property
    def untrained(self) -> float:
        """The power of the paths that were not drawn, relative to that of all paths.

        Each drawn path stands for some like it. Those of one family add up before they are
        squared, as in a product formula, so this can exceed one.
        """
        missed = np.exp(self.log_power / 2) * (1 / self.inclusion - 1)
        pairs = float(np.sum(np.bincount(self.families, missed) ** 2) - missed @ missed)
        return float(self.weights @ (1 - self.inclusion) + max(pairs, 0) / (self.power + TINY))

    @cached_property
    def unrepresented(self) -> float:
        """The share of the term's power in paths that no drawn one stands for.

        In a family with several drawn paths, those that were missed only add to the error of its
        mean, which the replicas hold. So this counts the families that were drawn once.
        """
        alone = np.bincount(self.families)[self.families] == 1
        return float(self.weights @ ((1 - self.inclusion) * alone))

    @cached_property
    def family_means(self) -> Array:
        """Shape ``(families, P)``: averages over the paths of each family."""
        members = self.families == np.arange(self.families.max() + 1)[:, None]
        return members / members.sum(axis=1, keepdims=True)

    @cached_property
    def branching(self) -> Array:
        """By what share each path has more branches than the term's paths have on average."""
        counts = np.sum(self.cosines | self.sines, axis=1)
        mean = self.weights @ counts
        return (counts - mean) / max(mean, 1)

    def amplitudes(self, angles: Array) -> Array:
        """Each path's product of cosines and sines over its RMS, shape ``(rows, P)``."""
        logs, signs = _log_products(angles[:, self.columns], self.cosines, self.sines)
        return signs * np.exp(np.clip(logs - self.log_power / 2, -150, 150))


@dataclass(frozen=True, eq=False)
class TrainingTable:
    """Training rows for the terms of one measurement basis.

    Attributes:
        turned: Shape ``(rows, rotations)``: whether an angle is π/2 and not 0.
        path_of: Shape ``(rows, terms)``: which of a term's paths a row holds, or -1.
        terms: The paths of each term, or None where none was found.
    """

    turned: Array
    path_of: Array
    terms: Sequence[TermPaths | None]

    def ideal_values(self, rows: Array) -> Array:
        """Shape ``(rows, terms)``: ±1, or 0 where a row holds no path of a term."""
        held = self.path_of[rows % len(self.path_of)].T
        signs = [np.append(paths.signs if paths else [], 0) for paths in self.terms]
        return np.column_stack([own[at] for own, at in zip(signs, held, strict=True)])


class TableBuilder:
    """Packs drawn paths into rows. Terms whose paths agree on every rotation share a row."""

    def __init__(self, rotations: Rotations, labels: Sequence[str], draws: Sequence[Draws]) -> None:
        self._rotations, self._draws = rotations, draws
        self._cones = [rotations.cone(label) for label in labels]
        self._rows: list[_Row] = []
        self._paths: list[dict[int, Path]] = [{} for _ in labels]
        self._consumed = [0] * len(labels)
        for term in range(len(labels)):
            self._place_next(term, len(labels))
        self.fewest_rows = len(self._rows)

    def build(
        self, extra_rows: int, importance: Array, reference: Array, rng: np.random.Generator
    ) -> TrainingTable:
        """Fill the table, with more paths for terms of more ``importance``."""
        size = self.fewest_rows + extra_rows if self.fewest_rows else 0
        pace = 1 / np.sqrt(importance / importance.max() + 1e-3)
        queue = [(pace[term], term) for term in range(len(self._cones))]
        heapq.heapify(queue)
        while queue:
            due, term = heapq.heappop(queue)
            if len(self._paths[term]) < MAX_PATHS and self._place_next(term, size):
                heapq.heappush(queue, (due + pace[term], term))
        self._rows += [_Row() for _ in range(size - len(self._rows))]
        terms = [self._describe(term, reference) for term in range(len(self._cones))]
        self._repeat_where_room(terms, rng)

        path_of = np.full((size, len(terms)), -1)
        for index, row in enumerate(self._rows):
            path_of[index, list(row.paths)] = list(row.paths.values())
        fixed = self._flags([row.branches for row in self._rows])
        sines = self._flags([row.sines for row in self._rows])
        return TrainingTable(np.where(fixed, sines, rng.random(fixed.shape) < 0.5), path_of, terms)

    def _place_next(self, term: int, max_rows: int) -> bool:
        """Place the term's next new path. Skipping a misfit would favour short paths."""
        draws, known = self._draws[term].sines, self._paths[term]
        while self._consumed[term] < len(draws) and draws[self._consumed[term]] in known:
            self._consumed[term] += 1
        if self._consumed[term] == len(draws):
            return False
        path = follow(self._rotations, self._cones[term], draws[self._consumed[term]])
        row = next((row for row in self._rows if row.fits(term, path)), None)
        if row is None:
            if len(self._rows) >= max_rows:
                return False
            self._rows.append(row := _Row())
        row.add(term, len(known), path)
        known[path.sines] = path
        self._consumed[term] += 1
        return True

    def _repeat_where_room(
        self, terms: Sequence[TermPaths | None], rng: np.random.Generator
    ) -> None:
        """Measuring one more term in a row is free, so repeat the paths that matter most."""
        paths = [list(known.values()) for known in self._paths]
        counts = [np.ones(len(known)) for known in paths]
        for row in self._rows:
            for term in rng.permutation(len(terms)).tolist():
                if (described := terms[term]) is None or term in row.paths:
                    continue
                for index in np.argsort(counts[term] / described.weights).tolist():
                    if row.fits(term, paths[term][index]):
                        row.add(term, index, paths[term][index])
                        counts[term][index] += 1
                        break

    def _describe(self, term: int, reference: Array) -> TermPaths | None:
        if not (paths := list(self._paths[term].values())):
            return None
        branches = self._flags([path.branches for path in paths])
        columns = np.flatnonzero(branches.any(axis=0))
        sines = self._flags([path.sines for path in paths])[:, columns]
        cosines = branches[:, columns] & ~sines
        signs = np.array([path.sign for path in paths])

        logs, product_signs = _log_products(reference[:, columns], cosines, sines)
        log_power = np.logaddexp.reduce(2 * logs, axis=0) - np.log(len(reference))
        log_total = max(self._draws[term].log_weight, np.logaddexp.reduce(log_power))
        chance = np.exp(log_power - log_total).clip(1e-12, 1 - 1e-12)
        inclusion = -np.expm1(self._consumed[term] * np.log1p(-chance))
        # Horvitz-Thompson weights: exact if all paths were found, and equal if few were.
        weights = chance / inclusion
        shapes = np.vstack([logs[:4].round(8), product_signs[:4] * signs])
        families = np.unique(shapes, axis=1, return_inverse=True)[1].ravel()
        return TermPaths(
            columns,
            cosines,
            sines,
            signs,
            weights / weights.sum(),
            inclusion,
            log_power,
            float(np.exp(log_total)),
            families,
        )

    def _flags(self, masks: Sequence[int]) -> Array:
        return to_flags(masks, len(self._rotations))[:, np.argsort(self._rotations.order)]


class _Row:
    def __init__(self) -> None:
        self.branches = self.sines = 0
        self.paths: dict[int, int] = {}

    def fits(self, term: int, path: Path) -> bool:
        conflicts = (self.sines ^ path.sines) & self.branches & path.branches
        return not conflicts and term not in self.paths

    def add(self, term: int, index: int, path: Path) -> None:
        self.branches |= path.branches
        self.sines |= path.sines
        self.paths[term] = index


def _log_products(angles: Array, cosines: Array, sines: Array) -> tuple[Array, Array]:
    """Log magnitude and sign, since a product of thousands of factors underflows."""
    factors = np.hstack([np.cos(angles), np.sin(angles)])
    taken = np.hstack([cosines, sines]).T.astype(float)
    return np.log(np.abs(factors) + 1e-16) @ taken, 1 - 2 * ((factors < 0) @ taken % 2)
