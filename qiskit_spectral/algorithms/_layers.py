"""Where the search for QAOA's angles starts, for one layer and for each layer that is added.

The standard initial state is the mixer's highest state, so the small angles that lower a cost have
β < 0 < γ. With another state or mixer, the signs are not known.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral.algorithms._ansatz import Angles, LayeredAnsatz
from qiskit_spectral.algorithms._cost import DiagonalCost

# Good schedules fall in |β| and rise in γ. These factors take one layer's β and γ to those of two.
_TILT = np.array([[1.35, 0.7], [0.8, 1.4]])
# So many starts leave half of the optimiser's smallest batch for the points around the first.
_STARTS = 8


def first_guess(cost: DiagonalCost) -> Array:
    """Return β and γ for one layer. A lone term on k qubits is lowest at β = −π/4k."""
    return np.array([-np.pi / (4 * cost.order), 0.5 / cost.field])


def deepened(angles: Array, layers: int) -> Array:
    """Stretch every β and then every γ, one of each a layer, over more layers."""
    schedules = angles.reshape(2, -1, 1)
    stretched = _stretched(Angles(np.zeros(0), *schedules), layers)
    return stretched.point


def small_angles(ansatz: LayeredAnsatz, layers: int) -> Array:
    """Return the lower and the upper ends of the range in which layers act as an annealing does."""
    blank, units = ansatz.zeros(layers), ansatz.mixer.units
    high = Angles(
        blank.initial + np.pi,
        blank.betas + np.pi / 2 * units,
        blank.gammas + layers / ansatz.cost.field,
    )
    if not ansatz.is_standard:
        return np.array([-high.point, high.point])
    return np.array(
        [blank._replace(betas=-high.betas).point, blank._replace(gammas=high.gammas).point]
    )


def first_starts(ansatz: LayeredAnsatz, layers: int) -> Array:
    """Return points to try before anything is known: the guess, and other small angles."""
    guess = _guess(ansatz) if layers == 1 else _stretched(_guess(ansatz), layers)
    count = _STARTS - 1 if ansatz.is_standard else 2 * _STARTS - 2
    return np.vstack([guess.point, spread(small_angles(ansatz, layers), count)])


def next_starts(ansatz: LayeredAnsatz, earlier: Sequence[Angles], layers: int) -> Array:
    """Return points to try for ``layers``, from the angles that did well with fewer.

    A stretched schedule suits angles that resemble an annealing. Any others are kept as they are,
    and the new layer starts idle or at small angles.
    """
    guess = _guess(ansatz)
    starts = []
    for angles in earlier:
        smooth = _stretched(angles, layers)
        starts += [smooth, angles.padded(layers), smooth._replace(betas=0.7 * smooth.betas)]
        for sign in 1, -1:
            grown = angles.padded(layers)
            grown.betas[-1], grown.gammas[-1] = sign * guess.betas / 2, guess.gammas
            starts.append(grown)
    return np.array([angles.point for angles in starts])


def spread(box: Array, count: int) -> Array:
    """Return points that lie evenly between the lower and the upper ends in ``box``."""
    low, high = box
    shares = scipy.stats.qmc.Halton(len(low), rng=0).random(count)
    return low + (high - low) * shares


def _guess(ansatz: LayeredAnsatz) -> Angles:
    blank, (beta, gamma) = ansatz.zeros(1), first_guess(ansatz.cost)
    return Angles(blank.initial, beta * ansatz.mixer.units[None], blank.gammas + gamma)


def _stretched(angles: Angles, layers: int) -> Angles:
    """The same schedule over more layers, with each layer at the middle of its stretch."""
    schedules = [angles.betas, angles.gammas]
    if angles.layers == 1:
        schedules = [tilt[:, None] * part for tilt, part in zip(_TILT, schedules, strict=True)]
    known, wanted = ((np.arange(count) + 0.5) / count for count in (len(schedules[0]), layers))
    weights = np.array([np.interp(wanted, known, row) for row in np.eye(len(known))]).T
    return Angles(angles.initial, *(weights @ part for part in schedules))
