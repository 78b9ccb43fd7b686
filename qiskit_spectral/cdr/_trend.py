"""What all terms share of uneven damping: paths that branch more are wider, and meet more noise.

One term's rows barely show this. But it biases all terms alike, so it grows in a sum of many, and
there all their rows can be fitted together. The fit is of one rate: 1 if a path's log damping is in
proportion to its branches, and 0 if it does not depend on them.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._damping import Damping
from qiskit_spectral.cdr._estimates import variance

# These were set on the `accuracy` and `error_bars` benchmarks. The RMS of the rate's prior, whose
# mean is zero. Wider follows noise further.
_PRIOR_RATE = 0.7
# Paths count by this power of their weight. Less fits rare paths better, and common ones worse.
_WEIGHT_POWER = 0.25
# The line is cut off before it makes a damping negative.
_LARGEST_LOSS, _SMALLEST_SLOPE = 0.9, 0.01


def trends(dampings: Sequence[Damping]) -> list[Array]:
    """For each term, replicas of how far its families should lie from its slope.

    The shape is ``(1 + REPLICAS, families, S)``.
    """
    if not dampings:
        return []
    slopes = np.clip([own.mean[0] for own in dampings], _SMALLEST_SLOPE, 1)
    units = slopes * np.log(slopes)
    moments, norms = [], []
    for own in dampings:
        weights, branching = own.paths.weights**_WEIGHT_POWER, own.paths.branching
        contrast = weights * (branching - weights @ branching / weights.sum()) / weights.sum()
        moments.append(contrast @ own.replicas)
        norms.append(contrast @ branching)
    rate = np.einsum("trs,ts->rs", moments, units) / (np.array(norms) @ units**2 + 1e-12)
    rate *= _PRIOR_RATE**2 / (_PRIOR_RATE**2 + variance(rate))
    return [
        np.maximum(
            rate[:, None] * np.outer(own.paths.family_means @ own.paths.branching, unit),
            -_LARGEST_LOSS * slope,
        )
        for own, unit, slope in zip(dampings, units, slopes, strict=True)
    ]
