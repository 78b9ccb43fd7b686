"""Whether coefficients stand above their noise, allowing for how many were looked at."""

import numpy as np
import scipy

from qiskit_spectral._arrays import Array

# Per test. A reading makes five, and noise that is not quite white takes up the rest of 5%.
FALSE_ALARM = 0.002
# Exact values still have rounding error.
SMALLEST_STD = 1e-9
# Stands for noise levels that are known, not estimated.
KNOWN = 1e6


def scores(coefficients: Array, stds: Array) -> Array:
    """Power in units of the noise power."""
    return np.abs(coefficients) ** 2 / np.maximum(stds, SMALLEST_STD) ** 2


def outliers(power_scores: Array, dof: float, false_alarm: float = FALSE_ALARM) -> Array:
    """Each score that is too large for any of so many to be noise (Bonferroni).

    The noise is taken to lie along one direction of the complex plane, which is the worst case.
    ``dof`` are the degrees of freedom behind the noise level.
    """
    return power_scores > scipy.stats.f.isf(false_alarm / max(power_scores.size, 1), 1, dof)


def stands_out(power_scores: Array, among: Array, dof: float) -> bool:
    """Whether one of the chosen scores, or a term's mean of them, is more than noise.

    Both arrays have one row per term. Terms are tested apart, since shared shots correlate them.
    """
    counts = among.sum(axis=1)
    tested = counts > 0
    if not tested.any():
        return False
    means = np.sum(power_scores * among, axis=1)[tested] / counts[tested]
    # A coefficient and its conjugate are one observation.
    limits = scipy.stats.f.isf(FALSE_ALARM / tested.sum(), np.ceil(counts[tested] / 2), dof)
    return bool((means > limits).any() or outliers(power_scores[among], dof).any())
