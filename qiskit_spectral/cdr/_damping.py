"""How much the device damps a term's paths: on average, locally, and how unevenly.

Arrays have one last axis for the noise scales, S of them, of which the first is the device's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.cdr._estimates import REPLICAS, Projection, Sample, multipliers, variance
from qiskit_spectral.cdr._training import TermPaths, TrainingTable

# How far a component's damping may lie from the term's. Wider follows paths, and noise, further.
_LOCAL_RANGE = 0.25, 4


@dataclass(frozen=True, eq=False)
class Damping:
    """Measured over ideal value, for each of the P paths of a term.

    Attributes:
        replicas: Shape ``(1 + REPLICAS, P, S)``. They vary with the shots, the frames and, so far
            as other paths might have been drawn, the draw.
        variances: Shape ``(P, S)``: from the shots and the frames alone.
        rows: How many rows of the table hold each path.
        shot_variance: The variance of one shot, frames included.
    """

    paths: TermPaths
    replicas: Array
    variances: Array
    rows: Array
    shot_variance: float

    @cached_property
    def exact(self) -> bool:
        """Whether its rows gave the same values every time, as an exact simulator's do."""
        return bool(self.variances.max() < 1e-24)

    @cached_property
    def mean(self) -> Array:
        """Replicas of the slope of measured on ideal values."""
        return self.paths.weights @ self.replicas

    def local_ratios(self, profile: Array) -> Array:
        """Replicas of each component's damping over the mean, shape ``(1 + REPLICAS, K, S)``.

        ``profile[k, p]`` is the share of path p's power in component k, a coefficient or a point.
        A component keeps its own damping to the extent that it clearly differs from the mean.
        """
        weights = (profile + TINY) * self.paths.weights
        weights /= weights.sum(axis=1, keepdims=True)
        mean = self.mean[:, None]
        deviations = weights @ self.replicas - mean
        doubt = variance(deviations)[:, 0] + TINY
        size = deviations[0, :, 0] ** 2
        trust = np.maximum(1 - doubt / (0.5 * size + 0.5 * size.mean() + TINY), 0)
        return np.clip(1 + trust[:, None] * deviations / np.maximum(mean, 1e-3), *_LOCAL_RANGE)

    def unexplained(self, profile: Array, local: Array) -> tuple[Array, Array]:
        """What the local damping ``(K, S)`` misses of each path, and the noise variance of that.

        Paths of one family add up in the term, so only their mean matters.
        """
        weights, families = self.paths.weights, self.paths.families
        averaging = (families[:, None] == families) * weights
        averaging /= averaging.sum(axis=1, keepdims=True)
        expected = (profile + TINY).T @ local / (profile + TINY).sum(axis=0)[:, None]
        own_share = np.bincount(families, weights)[families]
        noise = (1 - own_share)[:, None] * (averaging**2 @ self.variances)
        return averaging @ (self.replicas[0] - expected), noise


def dampings(table: TrainingTable, samples: Sequence[Sample], seed: str) -> list[Damping | None]:
    """The damping of every term of a table, from its rows at each noise scale."""
    signs = [multipliers(seed, sample.rows) for sample in samples]
    found: list[Damping | None] = []
    values = [sample.current for sample in samples]
    for term, paths in enumerate(table.terms):
        if paths is None:
            found.append(None)
            continue
        estimates = []
        for sample, current, own_signs in zip(samples, values, signs, strict=True):
            cells = table.path_of[sample.rows % len(table.path_of), term]
            held = cells >= 0
            ideal = paths.signs[cells[held]]
            estimates.append(
                Projection.onto_means(cells[held], sample.shots[held]).estimate(
                    ideal * current[held, term],
                    ideal * sample.signs[held, term],
                    own_signs[held],
                )
            )
        replicas = np.stack([estimate.replicas for estimate in estimates], axis=-1)
        variances = np.stack([estimate.variances for estimate in estimates], axis=-1)
        replicas[1:] += _draw_errors(paths, replicas[0], variances, generator(seed, term))
        rows = np.bincount(table.path_of[:, term] + 1)[1:]
        found.append(Damping(paths, replicas, variances, rows, estimates[0].shot_variance))
    return found


def _draw_errors(
    paths: TermPaths, values: Array, variances: Array, rng: np.random.Generator
) -> Array:
    """How the values would differ had other paths been drawn, net of the noise already counted."""
    deviations = values - paths.weights @ values
    scatter = paths.weights @ deviations**2 + TINY
    real_share = np.maximum(
        1 / max(1 - paths.weights @ paths.weights, 0.25) - paths.weights @ variances / scatter, 0
    )
    sizes = deviations * np.sqrt(np.outer(1 - paths.inclusion, real_share))
    return rng.choice([-1, 1], (REPLICAS, len(values), 1)) * sizes
