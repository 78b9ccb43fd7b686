"""Average fidelity and purity, from the Fourier coefficients of all Pauli operators or a sample.

With c the ideal and c̃ the measured coefficients of every Pauli operator on n qubits, the fidelity
averaged over the angles is c†c̃ / 2ⁿ and the purity is |c̃|² / 2ⁿ.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.diagnostics._ideal import IdealStates

ALL_PAULIS_UP_TO = 3
_DRAWS = 40
# Draws that ignore the ideal state find the weight that noise moves to other operators.
_UNIFORM_SHARE = 0.25


class StateFigures(NamedTuple):
    fidelity: float
    fidelity_std: float
    purity: float
    purity_std: float
    complete: bool

    @property
    def is_pure(self) -> bool:
        """Whether purity falls short of one by much less than incoherent noise would make it."""
        return 1 - self.purity < max(3 * self.purity_std, 0.5 * (1 - self.fidelity), 1e-9)


class PauliSample(NamedTuple):
    """Labels, with repeats, and how many operators each stands for."""

    labels: list[str]
    weights: Array
    complete: bool


def choose_paulis(states: IdealStates, rng: np.random.Generator) -> PauliSample:
    """Every operator but the identity on few qubits. On more, draws that favour large values."""
    width = len(states.qubits)
    if width <= ALL_PAULIS_UP_TO:
        labels = [states.label(letters) for letters in product("IXYZ", repeat=width)][1:]
        return PauliSample(labels, np.ones(len(labels)), True)
    labels = []
    while len(labels) < _DRAWS:
        uniform = rng.random() < _UNIFORM_SHARE
        letters = rng.choice(list("IXYZ"), width).tolist() if uniform else states.draw_pauli(rng)
        if set(letters) != {"I"}:
            labels.append(states.label(letters))
    powers = np.array([np.mean(states.values(label) ** 2) for label in labels])
    chances = (1 - _UNIFORM_SHARE) * powers / 2**width + _UNIFORM_SHARE / 4**width
    return PauliSample(labels, 1 / chances, False)


def state_figures(sample: PauliSample, width: int, ideal: Array, runs: Array) -> StateFigures:
    """From coefficients: ``ideal`` of shape ``(T, K)``, and two independent ``runs`` of the same.

    The product of two runs has none of the bias that shot noise adds to a square. The ideal
    state's purity of one normalises the weights.
    """
    mean, noise = runs.mean(axis=0), np.mean(np.abs(runs[0] - runs[1]) ** 2, axis=1) / 4
    norms = np.sum(np.abs(ideal) ** 2, axis=1)
    overlaps = np.sum(ideal.conj() * mean, axis=1).real
    powers = np.sum(runs[0].conj() * runs[1], axis=1).real
    weights, identity = sample.weights / (sample.weights @ norms), 2.0**-width

    def figure(values: Array, shot_variances: Array) -> tuple[float, float]:
        ratio = weights @ values
        variance = weights**2 @ shot_variances
        if not sample.complete:
            variance = max(variance, weights**2 @ (values - ratio * norms) ** 2)
        return float(identity + (1 - identity) * ratio), float((1 - identity) * variance**0.5)

    fidelity = figure(overlaps, norms * noise)
    purity = figure(powers, 4 * noise * (np.maximum(powers, 0) + ideal.shape[1] * noise))
    return StateFigures(*fidelity, *purity, sample.complete)
