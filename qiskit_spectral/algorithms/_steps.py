"""Where to move: the model's best point within a region that it can trust.

Distances are in units in which each parameter's typical frequency is 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.algorithms._batches import directions
from qiskit_spectral.fourier._model import SpectralModel

# The region's radius at first, and its range. Long steps leave plateaus sooner, and a wrong one
# costs a round (benchmarks/optimizers.py).
FIRST_RADIUS, RADII = 2.0, (0.25, 3.0)
_GROWTH = 1.4
_DESCENT_STEPS = 30
# How many earlier points a step may return to. The model forgets those further back.
_RETURNS = 8
# The second descent starts this far towards the lowest point measured and this far aside, as shares
# of the radius: enough to break a symmetry, and within the region.
_TOWARDS, _ASIDE = 0.5, 0.25


class Move(NamedTuple):
    """A move, and the fall in energy that the model promised for it."""

    start: Array
    end: Array
    promised: float


def best_step(
    model: SpectralModel,
    visited: Array,
    radius: float,
    box: Array,
    caution: float,
    rng: np.random.Generator,
) -> Move:
    """Descend on the model, and stop where the fall, less ``caution`` standard errors, is largest.

    One descent starts from the last of the ``visited`` points. That one cannot leave a point with
    no slope, so a second starts beside it. The earlier points and the lowest one measured compete
    with both, so that a bad step can be taken back. ``box`` holds the lower and the upper bounds.
    """
    start, (aside,) = visited[-1], directions(1, visited.shape[1], rng)
    lowest = model.sites.points[np.argmin(model.prior @ model.weights)]
    distance = np.linalg.norm(lowest - start) + TINY
    beside = start + (lowest - start) * min(1, _TOWARDS * radius / distance)
    firsts = start, (beside + _ASIDE * radius * aside).clip(*box)
    descents = [_descent(model, first, start, radius, box) for first in firsts]
    path = np.vstack([*descents, visited[-_RETURNS - 1 : -1], lowest])
    means, covariance = model.mean(path), model.covariance(path)
    variances = np.diag(covariance) + covariance[0, 0] - 2 * covariance[0]
    best = np.argmin(means + caution * np.sqrt(variances.clip(0)))
    return Move(start, path[best], means[0] - means[best])


def next_radius(model: SpectralModel, step: Move, radius: float) -> float:
    """Judge a step by a model that has since seen a batch near its end."""
    before, after = model.mean(np.array([step.start, step.end]))
    if after > before:
        radius /= _GROWTH
    elif (
        before - after > step.promised / 2 and np.linalg.norm(step.end - step.start) > 0.8 * radius
    ):
        radius *= _GROWTH
    return float(np.clip(radius, *RADII))


def _descent(model: SpectralModel, start: Array, centre: Array, radius: float, box: Array) -> Array:
    """The points that L-BFGS visits in the region at ``centre``. Stiff directions settle first."""
    surface, path = model.surface(), [start]
    # The descent's tolerances are absolute, so the energy's units and offset must not show.
    origin, unit = surface(start)[0], sum(model.powers) ** 0.5 + TINY

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = surface(point)
        return (value - origin) / unit, gradient / unit

    def visit(point: Array) -> None:
        inner, outer = (np.linalg.norm(end - centre) for end in (path[-1], point))
        if outer > radius:
            path.append(path[-1] + (point - path[-1]) * (radius - inner) / (outer - inner))
            raise StopIteration
        path.append(point.copy())

    options = {"maxiter": _DESCENT_STEPS}
    scipy.optimize.minimize(
        scaled, start, jac=True, method="L-BFGS-B", bounds=box.T, callback=visit, options=options
    )
    return np.array(path)
