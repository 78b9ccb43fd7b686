"""The bias that mitigation leaves in a term: what training rows predict, and what folding shows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._components import Components
from qiskit_spectral.cdr._extrapolation import folding_exponent, path_covariance
from qiskit_spectral.cdr._training import TermPaths
from qiskit_spectral.cdr._unevenness import Unevenness

# These were set on the `accuracy` and `error_bars` benchmarks. The share of a squared bias that a
# straight line through two noise scales misses, for each unit between them.
_CURVATURE = 0.05
# Untrained paths are rarer still than the rare ones that were trained, and stray further.
_RARER = 1.5
# Two scales disagree beyond so many standard errors, or more among many terms. With fewer,
# chance sets off extrapolation.
_CLEAR = 2.0
_SMALLEST_SLOPE = 0.01


class Shown(NamedTuple):
    """Bounds that folded rows put on the squared bias at the device's own noise."""

    least: float = 0.0
    most: float = np.inf


@dataclass(frozen=True, eq=False)
class Remainder:
    """All figures are mean squares over a term's K components.

    Attributes:
        slopes: Shape ``(K, S)``.
        powers: The expected square of each component.
        reach: The power of the term or of its paths, whichever is more.
        spread: The relative variance of damping that the slopes leave among trained paths.
    """

    paths: TermPaths
    uneven: Unevenness
    components: Components
    slopes: Array
    powers: Array
    reach: float
    spread: float
    shown: Shown

    @cached_property
    def unfolded(self) -> float:
        """The squared bias without folded rows, which is what they are for."""
        plain = np.eye(self.slopes.shape[1])[0] / self.slopes[:, :1]
        trained = self.components.mean_square(self.uneven.left(plain))
        return max(trained + self.spread * self._untrained + self._rare, self.shown.least)

    def after(self, mix: Array, noise_scale: float, held_out: float) -> float:
        """The squared bias of a mix of scales, which errs on a held-out path by ``held_out``."""
        if mix.shape[1] == 1:
            return self.unfolded
        covariance = path_covariance(self.slopes, np.array(self.spread), noise_scale)
        forecast = self._mean(np.einsum("ks,ksr,kr->k", mix, covariance, mix))
        # What coherent sums of untrained paths do shows between the scales, so it is left out here.
        untrained = (held_out**2 + forecast) / 2 * self.paths.unrepresented * self.reach
        exponents = np.array([1, folding_exponent(noise_scale)])
        survives = self._mean(((mix * self.slopes) @ exponents) ** 2)
        survives += _CURVATURE * (noise_scale - 1)
        trained = self.components.mean_square(self.uneven.left(mix))
        return trained + untrained + survives * max(self.shown.least, self._rare)

    @property
    def _untrained(self) -> float:
        return min(self.paths.untrained, 1) * self.reach

    @property
    def _rare(self) -> float:
        """What untrained paths add by being rare, and so damped unlike the common ones."""
        excess = max(self.uneven.rare_spread - self.spread, 0)
        return min(_RARER * excess * self._untrained, self.shown.most)

    def _mean(self, values: Array) -> float:
        return float(values @ self.powers / self.powers.sum())


def shown_bias(
    raw: Array,
    slopes: Array,
    uneven: Unevenness,
    noise_scale: float,
    components: Components,
    terms: int,
) -> Shown:
    """From replicas of the raw components and of their slopes, each ``(1 + REPLICAS, K, S)``."""
    if raw.shape[-1] == 1 or slopes[0, :, 1].mean() < _SMALLEST_SLOPE:
        return Shown()
    alone = [own / np.maximum(slopes[0], _SMALLEST_SLOPE) for own in np.eye(2)]
    plain, folded = (uneven.corrected(raw, mix, slopes) for mix in alone)
    shifts = (folded - plain) / (folding_exponent(noise_scale) - 1)
    squares = components.mean_square(np.vstack([shifts[0], shifts[1:] - shifts[0]]) ** 2)
    clear = max(_CLEAR, np.log(terms))
    excess, error = squares[0] - squares[1:].mean(), squares[1:].std()
    return Shown(max(excess - clear * error, 0), max(excess, 0) + _CLEAR * error)
