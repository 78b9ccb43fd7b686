"""What to tell a user before any shot: the signal and the error to expect, and a lost signal."""

from collections.abc import Sequence

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import first_few
from qiskit_spectral.analysis._losses import dead_places, lists_errors
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allocation import Allocator
from qiskit_spectral.budget._cost import Forecast
from qiskit_spectral.budget._expectation import Errors, Expectation
from qiskit_spectral.cdr._groups import Group, Stage
from qiskit_spectral.cdr._inference import LEAST_SIGNAL, UNSEEN_POWER
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.execution._requests import EXACT_SHOTS

# Folding is needed where a term's bias would be this large without it. It has failed if it leaves
# over the second share of that, and would do if it left the third. Lower numbers warn more often.
_LARGE_BIAS, _FOLDING_FAILS, _FOLDING_DOES = 0.12, 0.5, 0.3
# Beyond a thousand times the shots, advice on a budget helps nobody.
_MOST_DOUBLINGS = 11


def forecast(
    problem: Problem, groups: Sequence[Group], errors: Errors, observables: Sequence[Terms]
) -> Forecast:
    """Return the forecast for some observables, given the errors to expect of each term."""
    kept = np.exp(-np.concatenate([group.outlook.loss for group in groups]))
    lost = _lost(groups)
    errors = Errors(*(np.where(lost, UNSEEN_POWER / 3, part).clip(max=1) for part in errors))
    measured = [label for group in groups for label in group.labels]
    index = {label: place for place, label in enumerate(measured)}
    squares = []
    for terms in observables:
        labels = [label for label in terms if label in index]
        at = [index[label] for label in labels]
        weights = np.array([terms[label] for label in labels])
        squares.append(Errors(*(part[at] for part in errors)).of_sum(weights))
    signal = np.average(kept, weights=np.concatenate([group.weights for group in groups]) ** 2)
    informed = all(group.stage is not Stage.NEW for group in groups) or lists_errors(problem)
    return Forecast(float(signal), float(np.sqrt(np.mean(squares))), informed)


def shots_for_folding(allocator: Allocator, noise_scale: float) -> int | None:
    """Return the shots with which folding would remove a large bias, if those so far have not.

    Args:
        allocator: Its groups have been measured, and hold their rows.
        noise_scale: That of their folded rows, or 1 if they have none.
    """
    groups, conditions = allocator.groups, allocator.conditions
    weights = np.concatenate([group.weights for group in groups]) * ~_lost(groups)
    held = np.array([group.tally(noise_scale)[1] for group in groups])
    if not weights.any() or held.max() >= EXACT_SHOTS:
        return None

    def bias(scale: float, added: Array) -> float:
        errors = Expectation(groups, scale, 0, conditions).errors(added)
        return float(np.sqrt(np.average(errors.separate + errors.shared, weights=weights**2)))

    unfolded = bias(1, 0 * held)
    if unfolded < _LARGE_BIAS or bias(noise_scale, 0 * held) < _FOLDING_FAILS * unfolded:
        return None
    # Each kind of row gets as many shots again at both scales, and then twice that, and so on.
    both_scales = held.sum(axis=-1, keepdims=True) * np.full(2, 0.5)
    for factor in 2 ** np.arange(_MOST_DOUBLINGS):
        best = min(bias(scale, factor * both_scales) for scale in allocator.noise_scales[1:])
        if best < _FOLDING_DOES * unfolded:
            return int(float(f"{(1 + factor) * held.sum():.1g}"))
    return None


def loss_warnings(problem: Problem, groups: Sequence[Group]) -> tuple[str, ...]:
    """Return a warning, with the cause, if the error rates leave too little of some new terms."""
    new = [group for group in groups if group.stage is Stage.NEW]
    if not new:
        return ()
    lost = _lost(new)
    if not (lost.any() and lists_errors(problem)):
        return ()
    labels = [label for group in new for label in group.labels]
    cause = f"the circuit has {problem.pairs:,} two-qubit gates. Use fewer, or better qubits"
    if dead := [f"{name} on qubits {qubits}" for name, qubits in dead_places(problem, labels)]:
        cause = f"the listed error of {first_few(dead)} is 1. Choose a layout without them"
    return (
        f"The signal of {lost.sum()} of {len(lost)} terms is expected to be lost. The device's "
        f"error rates leave under {LEAST_SIGNAL:.0%} of it, since {cause}.",
    )


def _lost(groups: Sequence[Group]) -> Array:
    """Return, for each term of the groups, whether too little signal is expected to rescale."""
    return np.exp(-np.concatenate([group.outlook.loss for group in groups])) <= LEAST_SIGNAL
