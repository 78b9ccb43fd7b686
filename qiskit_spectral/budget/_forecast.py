"""What to tell a user before any shot: the signal and the error to expect, and a lost signal."""

from collections.abc import Sequence

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import first_few
from qiskit_spectral.analysis._losses import dead_places, lists_errors
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._cost import Forecast
from qiskit_spectral.budget._expectation import Errors
from qiskit_spectral.cdr._groups import Group, Stage
from qiskit_spectral.cdr._inference import LEAST_SIGNAL, UNSEEN_POWER
from qiskit_spectral.circuits._observables import Terms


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


def loss_warnings(problem: Problem, groups: Sequence[Group]) -> tuple[str, ...]:
    """Return a warning, with the cause, if the error rates leave too little of some new terms."""
    new = [group for group in groups if group.stage is Stage.NEW]
    if not new:
        return ()
    lost = _lost(new)
    if not (lost.any() and lists_errors(problem)):
        return ()
    cause = f"the circuit has {problem.pairs:,} two-qubit gates. Use fewer, or better qubits"
    if dead := [f"{name} on qubits {qubits}" for name, qubits in dead_places(problem)]:
        cause = f"the listed error of {first_few(dead)} is 1. Choose a layout without them"
    return (
        f"The signal of {lost.sum()} of {len(lost)} terms is expected to be lost. The device's "
        f"error rates leave under {LEAST_SIGNAL:.0%} of it, since {cause}.",
    )


def _lost(groups: Sequence[Group]) -> Array:
    """Return, for each term of the groups, whether too little signal is expected to rescale."""
    return np.exp(-np.concatenate([group.outlook.loss for group in groups])) <= LEAST_SIGNAL
