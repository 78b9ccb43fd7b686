"""How the biases of terms add up in an observable.

Terms that rise and fall together, as the edges of a QAOA do, also err together. Their biases then
add in full, while their shot noise adds in quadrature.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import TINY, Array


class Coherence(NamedTuple):
    """The mean square of a weighted sum over that of its parts, and the correlation to match."""

    gain: float
    correlation: float

    @classmethod
    def of(cls, values: Array, weights: Array, points: int) -> Coherence:
        """From measured ``(rows, terms)`` values at so many distinct points."""
        parts = values * weights
        sizes = np.sqrt(np.mean(parts**2, axis=0))
        apart = sizes @ sizes + TINY
        excess = max(np.mean(parts.sum(axis=1) ** 2) / apart - 1, 0)
        # At a few points, terms may line up by chance.
        excess *= points / (points + 2)
        return cls(1 + excess, min(excess / max(sizes.sum() ** 2 / apart - 1, 1e-9), 1))


class Bias(NamedTuple):
    """The RMS bias of a term, and its correlation with the others'.

    It is not ``known`` if the term was not rescaled, and ``size`` is then a cautious guess.
    """

    size: float = 0.0
    correlation: float = 0.0
    known: bool = True


def combined_bias(terms: Mapping[str, float], biases: Mapping[str, Bias]) -> Bias:
    """Of a weighted sum."""
    parts = [(abs(weight), *biases[label]) for label, weight in terms.items() if label in biases]
    weights, sizes, correlations, known = np.reshape(parts, (-1, 4)).T
    sizes = weights * sizes
    size = np.sqrt(sizes**2 @ (1 - correlations) + (sizes @ correlations**0.5) ** 2)
    return Bias(float(size), known=bool(known.all()))
