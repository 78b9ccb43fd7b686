"""Random Pauli frames, which turn relaxation and readout bias into noise of zero mean.

A frame is a row of bits: one for each slot, which adds π to its angle and so inserts its
generator, then one for each qubit, which starts the circuit with a Z that does nothing.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import generator

# Choosing a frame takes time, and beyond so many repeats chance balances the signs well enough.
_CANDIDATES, _BALANCED = 24, 32


def balanced_frames(seed: str, cells: Array, repeats: Array, flips_term: Array) -> Array:
    """One frame per row, such that the repeats of a cell measure each term with both signs.

    Each frame on its own is uniformly random. A row's frame does not depend on the other rows
    asked for, so every retry sees the same ones.

    Args:
        seed: Names the random stream.
        cells: For each row, which set of angles it runs.
        repeats: For each row, how many rows ran its cell before it.
        flips_term: Shape ``(bits, terms)``: whether a bit of the frame flips a term's sign.
    """
    bits = len(flips_term)
    starts = _random_bits(generator(seed, "cells"), (cells.max() + 1, bits))
    rng, count = generator(seed, "repeats"), repeats.max() + 1
    chosen = _balanced_steps(rng, min(count, _BALANCED), flips_term)
    steps = np.vstack([chosen, _random_bits(rng, (count - len(chosen), bits))])
    return starts[cells] ^ steps[repeats]


def _balanced_steps(rng: np.random.Generator, count: int, flips_term: Array) -> Sequence[Array]:
    """Frames chosen one by one, each the candidate that best cancels the signs so far."""
    table = flips_term.astype(np.float32)
    candidates = _random_bits(rng, ((count - 1) * _CANDIDATES, len(table)))
    odd = (candidates @ table).astype(np.int32) & 1
    signs = (1.0 - 2 * odd).reshape(count - 1, _CANDIDATES, table.shape[1])
    steps, imbalance = [np.zeros(len(table), dtype=bool)], np.ones(table.shape[1])
    for index, own in enumerate(signs):
        best = (own @ imbalance).argmin()
        steps.append(candidates[index * _CANDIDATES + best])
        imbalance += own[best]
    return steps


def _random_bits(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.random(shape, dtype=np.float32) < 0.5
