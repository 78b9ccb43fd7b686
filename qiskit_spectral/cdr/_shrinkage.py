"""The prior on Fourier coefficients: many of those that a support allows are nearly zero."""

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.cdr._draws import BIAS, NOISE
from qiskit_spectral.fourier._filters import Shrinkage


def shrink(draws: Array, variances: Array, usable: Array, coherence: Array) -> Array:
    """Shrink coefficients ``(T, K)`` in place. Returns the share of each term's that is kept."""
    errors = np.sqrt(variances[usable] + TINY)[:, None]
    chosen, gains = draws[usable], coherence[np.nonzero(usable)[0], None]
    shrinkage = Shrinkage(chosen[:, 0] / errors[:, 0])

    def factors(values: Array) -> Array:
        # Terms that move together lose the same coefficients, so each may give up less.
        alone = shrinkage(values / errors)
        return alone * gains / (alone * gains + 1 - alone)

    kept = factors(chosen[:, :1])
    best = kept * chosen[:, :1]
    # Another run would scatter around the best guess at the truth, and be shrunk in its turn.
    others = best + chosen[:, NOISE]
    chosen[:, NOISE] = others * factors(others) - best * factors(best)
    chosen[:, :1], chosen[:, BIAS] = best, kept * chosen[:, BIAS]
    draws[usable], shares = chosen, np.zeros(usable.shape)
    shares[usable] = kept[:, 0]
    return np.maximum(shares.sum(axis=1), 1) / np.maximum(usable.sum(axis=1), 1)
