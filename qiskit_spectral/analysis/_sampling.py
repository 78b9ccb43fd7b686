"""Drawing Pauli paths in proportion to their weight, at any width and depth.

A population of walkers follows each term backwards. Where a walker has one way left to end
diagonal it takes it and pays in weight, and the population is resampled when few carry the weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._cones import Cone, Rotations
from qiskit_spectral.circuits._paulis import set_bits, symplectic_words, to_flags, to_words

_MOST_WALKERS, _FEWEST_WALKERS = 512, 48
_WALKER_STEPS = 50_000_000
_WORDS_AT_ONCE = 4_000_000


class Path(NamedTuple):
    """Masks of the rotations where a path branches and where it takes the sine, and its sign."""

    branches: int
    sines: int
    sign: int


class Draws(NamedTuple):
    """The sine masks of drawn paths, and the log of the summed weight of all paths."""

    sines: Sequence[int]
    log_weight: float


def follow(rotations: Rotations, cone: Cone, sines: int) -> Path:
    """The path that takes the sine at these rotations."""
    pauli, branches = cone.term, rotations.anticommuting(cone.term)
    # A sine changes the branches only at earlier rotations, so those at later ones are final.
    for index in set_bits(sines & cone.mask):
        if branches >> index & 1:
            pauli = rotations.generators[index].times(pauli, phase=1)
            branches ^= rotations.earlier[index]
    return Path(branches & cone.mask, sines, pauli.sign)


def draw_paths(
    rotations: Rotations, cones: Sequence[Cone], angles: Array, rng: np.random.Generator
) -> list[Draws]:
    """Draw paths of each term, weighted by their mean square over the rows of ``angles``."""
    steps = sum(cone.mask.bit_count() for cone in cones)
    walkers = int(np.clip(_WALKER_STEPS // (steps + 1), _FEWEST_WALKERS, _MOST_WALKERS))
    words = (len(rotations) + 2 * rotations.template.num_qubits) // 64 + 3
    batch = max(1, _WORDS_AT_ONCE // (walkers * words))
    sine_odds = np.sin(angles.T[rotations.order]) ** 2
    return [
        draws
        for start in range(0, len(cones), batch)
        for draws in _walk(rotations, cones[start : start + batch], sine_odds, walkers, rng)
    ]


def _walk(
    rotations: Rotations,
    cones: Sequence[Cone],
    sine_odds: Array,
    walkers: int,
    rng: np.random.Generator,
) -> list[Draws]:
    width = rotations.template.num_qubits
    generators, conjugates = symplectic_words(rotations.generators, width)
    inside = to_flags([cone.mask for cone in cones], len(rotations))
    with_last_chance = set().union(*(cone.last_chances for cone in cones))

    starts, _ = symplectic_words([cone.term for cone in cones], width)
    # Words come first, since a rotation touches few of them.
    paulis = np.repeat(starts.T[:, :, None], walkers, axis=2)
    sines = np.zeros((len(rotations) // 64 + 1, len(cones), walkers), dtype="<u8")
    rows = np.tile(np.arange(walkers) % sine_odds.shape[1], (len(cones), 1))
    weights = np.ones((len(cones), walkers))
    log_weights = np.zeros(len(cones))

    def resample(term: int, reached: int) -> None:
        if (total := weights[term].sum()) > 0:
            marks = (rng.random() + np.arange(walkers)) * total / walkers
            chosen = np.searchsorted(np.cumsum(weights[term]), marks).clip(max=walkers - 1)
            # No walker has yet taken a sine at an earlier rotation.
            for state in (paulis[:, term], sines[reached // 64 :, term], rows[term]):
                state[:] = state.take(chosen, axis=-1)
            weights[term] = 1
            log_weights[term] += np.log(total / walkers)

    for index in np.flatnonzero(inside.any(axis=0))[::-1].tolist():
        active = np.flatnonzero(inside[:, index])
        # A slice saves copying, and deep in a circuit every cone holds every rotation.
        terms = slice(None) if len(active) == len(cones) else active
        odds = sine_odds[index].take(rows[terms])
        branches = _odd_overlap(paulis, terms, conjugates[index])
        turns = branches & (rng.random(odds.shape) < odds)
        depleted = np.zeros(len(active), dtype=bool)
        if index in with_last_chance:
            masks = [cones[term].last_chances.get(index, 0) for term in active.tolist()]
            tests = to_words(masks, width)
            forced = tests.any(axis=1, keepdims=True)
            must_turn = _odd_overlap(paulis, terms, tests.T[:, :, None])
            turns = np.where(forced, must_turn, turns)
            price = np.where(must_turn, odds * branches, 1 - odds * branches)
            weights[terms] = paid = weights[terms] * np.where(forced, price, 1)
            thin = 2 * paid.sum(axis=1) ** 2 < walkers * (paid**2).sum(axis=1)
            depleted = thin | (paid.max(axis=1) < 1e-30)
        # Few walkers turn at any one rotation, so only those are touched.
        which, walker = np.divmod(np.flatnonzero(turns), walkers)
        turning = active[which] * walkers + walker
        for word in np.flatnonzero(generators[index]):
            paulis[word].reshape(-1, copy=False)[turning] ^= generators[index, word]
        sines[index // 64].reshape(-1, copy=False)[turning] |= np.uint64(1 << index % 64)
        for term in active[depleted]:
            resample(term, index)

    draws = []
    for term in range(len(cones)):
        resample(term, 0)
        alive = rng.permutation(np.flatnonzero(weights[term]))
        words = np.ascontiguousarray(sines[:, term].T[alive])
        masks_as_bytes = words.view(f"V{8 * len(sines)}").ravel().tolist()
        paths = [int.from_bytes(mask, "little") for mask in masks_as_bytes]
        draws.append(Draws(paths, log_weights[term]))
    return draws


def _odd_overlap(paulis: Array, terms: slice | Array, masks: Array) -> Array:
    """Whether each walker of these terms shares an odd number of ones with the words of a mask."""
    shared = paulis[0, terms] & masks[0]
    for word in range(1, len(masks)):
        if masks[word].any():
            shared ^= paulis[word, terms] & masks[word]
    return (np.bitwise_count(shared) & 1).view(bool)
