"""The rows of the point method: a pub's distinct points, and training near them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest, generator
from qiskit_spectral.analysis._graph import PathGraph, TooMuchWork, Work
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._budget import Budget, Demand
from qiskit_spectral.budget._default_budget import rows_for_points
from qiskit_spectral.budget._rates import check_size
from qiskit_spectral.cdr._builder import GroupBuilder
from qiskit_spectral.cdr._draws import DRAWS
from qiskit_spectral.cdr._groups import Group, Stage
from qiskit_spectral.cdr._series import RepeatedRows
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.circuits._template import Template
from qiskit_spectral.methods._drafting import draft_groups
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._model import Model
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._survey import Survey

# The angles at which training paths are weighted. More give steadier weights, and take longer.
_REFERENCE_ROWS = 128
# How far, in radians, training looks near the first points; and near a constant angle, relative
# to that. Wider suits a loop, narrower a single call (`loops` and `census` benchmarks).
_JITTER, _CONSTANT_JITTER = 0.4, 0.25
# The steps spent on proving a term zero. More spare the shots of more terms, and slow every plan.
_PROOF_WORK = 20_000
# The noise of frames is read from their scatter, so each point runs with several frames, and with
# more if there are fewer than _FEW_POINTS points. More frames cost more circuits.
_FRAMES = 2
_FRAMES_IF_FEW = 4
_FEW_POINTS = 8


class Points:
    """The distinct points of a pub, and the terms that are wanted at each.

    Attributes:
        values: The distinct points, shape ``(points, parameters)``.
        angles: The same as angles, shape ``(points, rotations)``.
        of_cell: For each cell of the result, its index in ``values`` and ``angles``.
        name: A hash of the angles and the terms.
        needed: For each term, the indices of the points of each observable that holds it.
    """

    def __init__(self, template: Template, query: Query) -> None:
        width = len(template.generators) + 4 * DRAWS * len(query.weights)
        check_size(len(query.points), "points", max(width, 1))
        self.template, self.query = template, query
        self.values, index = np.unique(query.points, axis=0, return_inverse=True)
        self.angles = template.angles(self.values)
        self.of_cell = index.ravel()[query.point_of]
        # Adding zero turns -0.0 into 0.0, which has other bytes.
        self.name = digest(self.angles.round(9) + 0.0, query.weights)
        self.needed: dict[str, list[Array]] = {}
        for observable, cells in query.by_observable():
            at = self.of_cell[cells]
            for label in query.observables[observable]:
                self.needed.setdefault(label, []).append(at)

    def wanted(self, labels: Sequence[str]) -> Array:
        """Return the indices of the points at which some observable holds one of these terms."""
        lists = {id(at): at for label in labels for at in self.needed.get(label, ())}
        return np.unique(np.concatenate(list(lists.values())))

    def rows(self, labels: Sequence[str], seed: str) -> RepeatedRows:
        """Return the series of target rows for the terms of one measurement basis."""
        angles = self.angles[self.wanted(labels)]
        frames = _FRAMES_IF_FEW if len(angles) < _FEW_POINTS else _FRAMES
        return RepeatedRows(angles, len(angles) * frames, seed)

    def bare_rows(self, targets: Sequence[RepeatedRows]) -> float:
        """Return the rows that the inner estimator would run, with repeated points counted."""
        repeats = len(self.query.points) / max(len(self.values), 1)
        return repeats * sum(series.unknowns for series in targets)

    def demand(self, targets: Sequence[RepeatedRows], untrained_bases: int) -> Demand:
        """Return what it takes to measure these rows, and to train so many of their bases."""
        values = sum(series.unknowns for series in targets)
        bare_rows = self.bare_rows(targets)
        return Demand(values, rows_for_points(bare_rows, untrained_bases), bare_rows)

    def reference(self, rng: np.random.Generator) -> Array:
        """Return angles at and near the points, shape ``(rows, rotations)``.

        The paths that matter at those angles get trained. Half of the rows are the points
        themselves.
        """
        angles, slopes = rng.choice(self.angles, _REFERENCE_ROWS), self.template.slopes
        widths = rng.uniform(0, _JITTER, (_REFERENCE_ROWS, 1))
        shifts = (slopes @ rng.normal(size=(slopes.shape[1], _REFERENCE_ROWS))).T
        # A constant may be a bound parameter, which the next circuit will have moved. The first
        # rows tell which paths are one function, so theirs stay.
        is_constant = np.diff(slopes.indptr) == 0
        rows = np.arange(_REFERENCE_ROWS)[:, None]
        jitter = _CONSTANT_JITTER * rng.normal(size=angles.shape)
        shifts += np.where(is_constant & (rows > 4), jitter, 0)
        return angles + np.where(rows < _REFERENCE_ROWS / 2, widths * shifts, 0)


def survey_of(
    model: Model, groups: Sequence[Group], recipe: Recipe, points: Points, budget: Budget
) -> Survey:
    """Return a survey of those groups that the pub needs, at its points."""
    # A repeated call must get fresh shots, and a retry the rows that it has already paid for.
    name = f"{points.name} {model.state.calls[points.name]}"
    groups = [
        replace(group, targets=points.rows(group.labels, f"{group.seed} {name}"))
        for group in groups
        if not points.needed.keys().isdisjoint(group.labels)
    ]
    groups = [group.weighted(points.query.weights) for group in groups]
    untrained = sum(group.stage is Stage.NEW for group in groups)
    demand = points.demand([group.targets for group in groups], untrained)
    return Survey(model.problem, groups, budget, demand, recipe)


def extended(model: Model, points: Points, budget: Budget, memory: Memory) -> Model:
    """Return the model with groups for the terms that it has none for."""
    known = model.vanishing.union(*(group.labels for group in model.planned))
    new = sorted(points.needed.keys() - known)
    vanishing = model.vanishing.union(label for label in new if _vanishes(model.problem, label))
    bases = measurement_bases([label for label in new if label not in vanishing])
    if not bases:
        return replace(model, vanishing=vanishing)
    # One mark for each earlier model, so that training anew draws new rows.
    seed = memory.seed(points.template.key, bases) + "'" * model.state.generation
    builder = GroupBuilder(model.problem, bases, points.reference(generator(seed)), seed)
    targets = [points.rows(labels, seed) for labels in bases]
    recipe = model.state.recipe
    other_rows = survey_of(model, model.groups(), recipe, points, budget).fewest_rows
    demand, weights = points.demand(targets, len(targets)), points.query.weights
    groups = draft_groups(builder, targets, weights, budget, demand, recipe, other_rows)
    return replace(model, planned=[*model.planned, *groups], vanishing=vanishing)


def _vanishes(problem: Problem, label: str) -> bool:
    """Return whether a quick look proves a term zero at all angles."""
    cone = problem.rotations.cone(label)
    if not cone.term.x:
        return False
    try:
        return PathGraph(problem.rotations, cone, Work(_PROOF_WORK)).is_empty
    except TooMuchWork:
        return False
