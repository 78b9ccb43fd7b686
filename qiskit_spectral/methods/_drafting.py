"""Making the groups for terms that have none yet, within a budget."""

from collections.abc import Sequence

from qiskit_spectral.budget._budget import Budget, Demand
from qiskit_spectral.cdr._builder import GroupBuilder
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._series import Targets
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.methods._recipe import Recipe


def draft_groups(
    builder: GroupBuilder,
    targets: Sequence[Targets],
    weights: Terms,
    budget: Budget,
    demand: Demand,
    recipe: Recipe,
    other_rows: int = 0,
) -> list[Group]:
    """Return a group for each of the builder's bases, with as much training as the budget allows.

    Args:
        builder: Has drawn the training paths.
        targets: The rows of the user's own circuit, for each basis.
        weights: The weight of each term.
        budget: The pub's budget.
        demand: What the whole pub has to measure.
        recipe: How rows are built.
        other_rows: The fewest rows of the pub's other groups.
    """
    fewest = builder.fewest_rows + sum(series.minimum for series in targets)
    if (recipe.noise_scale or 1) > 1:
        # Each row runs both plain and folded.
        fewest *= 2
    fewest += other_rows
    budget.check_covers(fewest)
    tiling = builder.tiling(recipe.most_tiles)
    # No tile has run yet, so all are taken to be alike.
    demand = demand._replace(shot_variance=1 / len(tiling))
    extra_rows = budget.training_rows(demand, len(targets), fewest)
    return builder.build(targets, weights, extra_rows, tiling, recipe.error_factor)
