"""What the point method keeps of a template between calls: its training, whatever the angles."""

from __future__ import annotations

import threading
from collections import Counter, deque
from collections.abc import Sequence, Set
from dataclasses import dataclass, field, replace

import numpy as np

from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.cdr._epochs import with_epoch
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._history import History
from qiskit_spectral.execution._requests import EXACT_SHOTS
from qiskit_spectral.methods._recipe import Recipe

# The observables whose earlier values are kept for the history filter. More take more memory.
_MAX_HISTORIES = 8
# The rough size of one entry of ``calls``, which only decides when the cache drops a model.
_BYTES_PER_CALL = 200
# After a run of this many batches, a call with this many times fewer points is taken for a loop's
# result. It has the shots to show a bias that batches drown in noise, so it trains where it is.
# A lower number throws more training away (`optimizers` benchmark).
_RUN_OF_BATCHES = 8


@dataclass(eq=False)
class ModelState:
    """The part of a model that jobs change, under ``lock``.

    Attributes:
        groups: By seed, those that finished calls have trained.
        calls: How often each set of points and terms has been measured.
        histories: The earlier values of each observable, least recently used first.
        generation: How many models of this template came before this one.
        latest_sizes: How many points each of the latest calls had.
    """

    recipe: Recipe
    lock: threading.Lock = field(default_factory=threading.Lock)
    groups: dict[str, Group] = field(default_factory=dict)
    measured_at: float = np.inf
    calls: Counter[str] = field(default_factory=Counter)
    histories: dict[str, History] = field(default_factory=dict)
    generation: int = 0
    latest_sizes: deque[int] = field(default_factory=lambda: deque(maxlen=_RUN_OF_BATCHES))

    def ends_a_run_of_batches(self, points: int) -> bool:
        """Return whether a call of so many points follows a run of much larger ones."""
        sizes = self.latest_sizes.copy()
        return len(sizes) == _RUN_OF_BATCHES and 0 < _RUN_OF_BATCHES * points <= min(sizes)

    def keep(self, before: Sequence[Group], after: Sequence[Group]) -> None:
        """Keep what a pub has measured, beside what other pubs of its call have meanwhile."""
        for old, new in zip(before, after, strict=True):
            kept = self.groups.get(new.seed)
            if kept and kept.epochs is not old.epochs:
                new = replace(new, epochs=with_epoch(kept.epochs, new.epochs[-1]))
            self.groups[new.seed] = new.for_later_calls(EXACT_SHOTS)

    def history(self, name: str) -> History:
        """Return the history of an observable, and drop the stalest if there are too many."""
        self.histories[name] = self.histories.pop(name, History())
        if len(self.histories) > _MAX_HISTORIES:
            del self.histories[next(iter(self.histories))]
        return self.histories[name]


@dataclass(eq=False)
class Loans:
    """Lets the pubs of one call share the training of new groups, which the first of them runs.

    Attributes:
        recipe: With the noise scale that the lender has chosen.
        groups: By seed, as the other pubs are to take them: trained, once the round is over.
        awaited: Whether the lender is still in a first round, and has chosen nothing yet.
    """

    recipe: Recipe
    groups: dict[str, Group] = field(default_factory=dict)
    awaited: bool = False

    def lend(self, groups: Sequence[Group], seeds: Set[str], recipe: Recipe) -> None:
        """Offer those of the groups that have these seeds."""
        self.recipe = recipe
        for group in groups:
            if group.seed in seeds:
                self.groups[group.seed] = group.for_later_calls(EXACT_SHOTS)


@dataclass(eq=False)
class Model:
    """The groups that have been ``planned``, their training, and the terms that are always zero."""

    problem: Problem
    state: ModelState
    planned: Sequence[Group] = ()
    vanishing: frozenset[str] = frozenset()

    @property
    def nbytes(self) -> int:
        """The rough size of the model in memory."""
        groups = sum(group.nbytes for group in self.groups())
        histories = sum(history.nbytes for history in list(self.state.histories.values()))
        return self.problem.nbytes + groups + histories + _BYTES_PER_CALL * len(self.state.calls)

    def groups(self) -> list[Group]:
        """Return the planned groups, each with its training if a call has finished that."""
        return [self.state.groups.get(group.seed, group) for group in self.planned]

    def successor(self, noise_scale: float | None) -> Model:
        """Return an untrained model that keeps what does not depend on the angles."""
        old = self.state
        recipe = old.recipe.folded_to(noise_scale)
        new = ModelState(recipe, old.lock, histories=old.histories, generation=old.generation + 1)
        return Model(self.problem, new, vanishing=self.vanishing)
