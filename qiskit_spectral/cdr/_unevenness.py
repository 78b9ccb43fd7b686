"""Correcting what a slope cannot: trained paths that are damped more, or less, than the others.

A path adds to a term one product of cosines and sines. How much of each product the device returned
is fitted to the target rows, from a prior of zero mean: no ideal value enters. A path
whose damping differs from the slope has then left a known excess, which is taken off. Nothing else
is changed, so what the paths do not explain stays in the value as the device gave it.
"""

from dataclasses import dataclass

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.cdr._damping import Damping

# The share of a term's power that no path is trusted to explain. Less follows noise further.
_NEVER_EXPLAINED = 0.01
# Keeps a replica whose slope nearly vanishes from swamping the others.
_SMALLEST_DIVISOR = 0.25


@dataclass(frozen=True, eq=False)
class Unevenness:
    """Of a term with K components and P families of trained paths, at S noise scales.

    Attributes:
        amplitudes: Shape ``(K, P)``: each family's summed products, in each component.
        dampings: Replicas, shape ``(1 + REPLICAS, P, S)``, shrunk towards their trend.
        doubts: Shape ``(P, S)``: the variance that the shrinking leaves in them.
        weights: Replicas of how much of each product the term holds, shape ``(1 + REPLICAS, P)``.
        rest: Replicas of what untrained paths add to each component, shape ``(1 + REPLICAS, K)``.
        rest_shift: Shape ``(K, S)``: how their damping differs from that of all paths there, as
            the rarer of the trained paths show.
        inclusion: The chance that another draw would have held each family's paths.
        unresolved: Shape ``(P, P)``: times the true weights, the part that the fit has missed.
        rare_spread: The mean square by which the damping of the rarer families, which stand for
            the untrained paths, differs from the slope, relative to it.
    """

    amplitudes: Array
    dampings: Array
    doubts: Array
    weights: Array
    rest: Array
    rest_shift: Array
    inclusion: Array
    unresolved: Array
    rare_spread: float

    @classmethod
    def of(
        cls, damping: Damping, trend: Array, profile: Array, raw: Array, noise: Array, powers: Array
    ) -> "Unevenness":
        """From the ``raw`` replicas at the device's own noise, and each component's ideal power."""
        paths, mean = damping.paths, damping.mean[:, None] + trend
        means = paths.family_means
        sizes = np.exp(paths.log_power / 2) * np.bincount(paths.families)[paths.families]
        amplitudes = (profile * sizes)[:, means.argmax(axis=1)]
        deviations, variances = means @ damping.replicas - mean, means**2 @ damping.variances
        shares = np.bincount(paths.families, paths.weights)
        scatter = np.maximum(shares @ (deviations[0] ** 2 - variances), 0)
        trust = scatter / (scatter + variances + TINY)
        dampings = mean + trust * deviations

        design, slope = amplitudes * dampings[0, :, 0], damping.mean[0, 0]
        others = slope**2 * powers * (min(paths.untrained, 1) + _NEVER_EXPLAINED)
        weighted = design.T / (noise + others + TINY)
        unresolved = np.linalg.inv(weighted @ design + np.eye(design.shape[1]))
        weights = raw @ (unresolved @ weighted).T
        # Biases add up over terms, so scatter that chance could explain must not count as one.
        chance = 2 * np.sqrt(2 * shares**2 @ variances**2)
        doubts = (1 - trust) ** 2 * np.maximum(scatter - chance, 0)
        local = (profile**2 + TINY) * paths.weights
        rare = local * (1 - paths.inclusion + TINY)
        rest = (raw - weights @ design.T) * others / (noise + others + TINY) / slope
        contrast = rare / rare.sum(axis=1, keepdims=True) - local / local.sum(axis=1, keepdims=True)
        shift = contrast @ dampings[0, paths.families]
        inclusion = means @ paths.inclusion
        missed = shares * (1 - inclusion + TINY)
        rare_spread = missed @ (dampings[0, :, 0] / slope - 1) ** 2 / missed.sum()
        return cls(
            amplitudes, dampings, doubts, weights, rest, shift, inclusion, unresolved, rare_spread
        )

    def corrected(self, raw: Array, mix: Array, slopes: Array) -> Array:
        """Replicas of a ``mix`` of raw components, less the paths' excess over their ``slopes``."""
        gains = np.einsum("rks,ks->rk", slopes, mix)
        damped = (self.dampings.transpose(2, 0, 1) * self.weights) @ self.amplitudes.T
        excess = np.einsum("srk,ks->rk", damped, mix) - gains * (self.weights @ self.amplitudes.T)
        excess += self.rest * (mix * self.rest_shift).sum(axis=1)
        return (np.einsum("rks,ks->rk", raw, mix) - excess) / np.maximum(gains, _SMALLEST_DIVISOR)

    def left(self, mix: Array) -> Array:
        """The squared bias that trained paths leave in each component, once it is corrected.

        A path that was drawn by luck only stands for the untrained ones, and counts among those.
        """
        amplitudes = self.amplitudes * np.sqrt(self.inclusion)
        shifts = amplitudes * (mix @ self.dampings[0].T - 1)
        unsure = amplitudes**2 * (mix**2 @ self.doubts.T)
        return np.sum((shifts @ self.unresolved) ** 2 + unsure, axis=1)
