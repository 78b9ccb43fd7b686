"""Telling from their samples which copies of a QAOA circuit have worked."""

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.algorithms._cost import DiagonalCost

# A qubit is stuck if it reads the same this often, and the other tiles' typical reading differs by
# the second number. Noise draws readings towards one half, and never so far from it.
_STUCK_SHARE, _STUCK_DIFFERENCE = 0.95, 0.25
# A tile may lose this share of the best tile's mean cost. More gives more samples, and worse ones.
_MOST_LOSS = 0.3
# So many standard errors keep shot noise from ruling out a tile.
_ERRORS = 3.0


def healthy_tiles(bits: Array, cost: DiagonalCost, expected: float) -> Array:
    """Return the tiles whose samples are worth pooling. There is always at least one.

    Args:
        bits: The samples, shape ``(tiles, shots, qubits)``.
        cost: What was minimised.
        expected: The estimator's mean of the cost's varying part. Noise moves a tile's mean away
            from it, but not always upwards: a fault can also give cheap, infeasible bitstrings.
    """
    if len(bits) == 1:
        return np.arange(1)
    tiles = _without_stuck_qubits(bits.mean(axis=1))
    values = np.array([cost.varying_at(bits[tile]) for tile in tiles])
    means, errors = values.mean(axis=1), values.std(axis=1) / bits.shape[1] ** 0.5
    misses = abs(means - expected)
    best = misses.argmin()
    allowed = np.maximum(_MOST_LOSS * abs(means[best]), _ERRORS * np.hypot(errors, errors[best]))
    return tiles[misses <= misses[best] + allowed]


def _without_stuck_qubits(ones: Array) -> Array:
    """Return tiles, given how often each of their qubits reads 1, shape ``(tiles, qubits)``."""
    tiles = np.arange(len(ones))
    others = np.array([np.median(ones[tiles != tile], axis=0) for tile in tiles])
    stuck = (np.maximum(ones, 1 - ones) > _STUCK_SHARE) & (abs(ones - others) > _STUCK_DIFFERENCE)
    working = ~stuck.any(axis=1)
    return tiles[working] if working.any() else tiles
