"""Compressed sensing: finding the few functions that matter from fewer points than unknowns."""

import math

import numpy as np

from qiskit_spectral._arrays import Array

_HELD_OUT_EVERY = 5


def rows_for_pursuit(sparsity: int, unknowns: int) -> int:
    """Enough points to find ``sparsity`` functions among ``unknowns``, and to check them."""
    return math.ceil(2.5 * sparsity * math.log(max(unknowns / sparsity, 4))) + 40


def pursue(design: Array, values: Array, sparsity: int) -> tuple[Array, float]:
    """Orthogonal matching pursuit, stopped where rows held out of it are predicted best.

    Returns:
        The chosen columns of ``design``, and the mean square error on the held-out rows.
    """
    held_out = np.arange(len(values)) % _HELD_OUT_EVERY == 0
    fitted, target = design[~held_out], values[~held_out]
    norms = np.linalg.norm(fitted, axis=0)
    chosen: list[int] = []
    errors, residual = [], target
    for _ in range(min(sparsity, design.shape[1])):
        scores = np.abs(residual @ fitted) / norms
        scores[chosen] = -1
        chosen.append(int(scores.argmax()))
        weights = np.linalg.lstsq(fitted[:, chosen], target)[0]
        residual = target - fitted[:, chosen] @ weights
        misses = design[np.ix_(held_out, chosen)] @ weights - values[held_out]
        errors.append(float(np.mean(misses**2)))
        if errors[-1] < 1e-26:
            break
    best = int(np.argmin(errors))
    return np.sort(chosen[: best + 1]), errors[best]
