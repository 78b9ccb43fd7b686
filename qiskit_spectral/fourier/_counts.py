"""Expectation values and their errors from count dictionaries."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError


def parity_statistics(
    counts: Sequence[Any], observable: str | Mapping[str, float]
) -> tuple[Array, Array]:
    """The mean of ``observable`` in each dictionary of a nested list, and its standard error."""
    terms = {observable: 1.0} if isinstance(observable, str) else dict(observable)
    if len(set(map(len, terms))) != 1 or not set("".join(terms)) <= set("IXYZ"):
        raise SpectralError(f"Expected Pauli labels of one length, got {list(terms)}.")
    if any(len(set(letters) - {"I"}) > 1 for letters in zip(*terms, strict=True)):
        raise SpectralError("These terms share no measurement basis. Transform each basis apart.")
    measured = np.array([[letter != "I" for letter in label] for label in terms], dtype=int)
    weights = np.array(list(terms.values()), dtype=float)

    grid = np.array(counts, dtype=object)
    means, stds = np.empty(grid.shape), np.empty(grid.shape)
    for index, entry in np.ndenumerate(grid):
        bits, tallies = _read(entry, measured.shape[1], index)
        outcomes = (1 - 2 * (bits @ measured.T % 2)) @ weights
        means[index] = np.average(outcomes, weights=tallies)
        variance = np.average((outcomes - means[index]) ** 2, weights=tallies)
        stds[index] = np.sqrt(variance / max(tallies.sum() - 1, 1))
    return means, stds


def _read(entry: object, width: int, index: tuple[int, ...]) -> tuple[Array, Array]:
    if not isinstance(entry, Mapping) or not entry:
        raise SpectralError(
            f"Expected a count dictionary at {index}, got {entry!r:.40}. Nest the lists to one "
            "level per parameter, with equal lengths."
        )
    keys = [str(key).replace(" ", "") for key in entry]
    if any(len(key) != width or not set(key) <= {"0", "1"} for key in keys):
        raise SpectralError(f"The counts at {index} need keys of {width} bits, got {keys[:4]}.")
    tallies = np.array(list(entry.values()), dtype=float)
    if (tallies < 0).any() or (tallies % 1).any() or not tallies.any():
        raise SpectralError(f"The counts at {index} must be whole numbers of shots.")
    return np.array([[bit == "1" for bit in key] for key in keys], dtype=int), tallies
