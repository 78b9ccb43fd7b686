"""Names that are the same in every process, and the random streams that they seed."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array


class Streamed(NamedTuple):
    """An array as runs of its rows. It has the digest of the whole."""

    shape: tuple[int, ...]
    pieces: Iterable[Array]


def digest(*parts: object) -> str:
    """A hash of arrays and plain values that is the same in every process."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            part = Streamed(part.shape, [part])
        if isinstance(part, Streamed):
            state.update(repr(part.shape).encode())
            for piece in part.pieces:
                state.update(piece.tobytes())
        else:
            state.update(repr(part).encode())
        state.update(b"\0")
    return state.hexdigest()


def generator(*parts: object) -> np.random.Generator:
    """A random stream named by ``parts``, so that a retry draws the same rows again."""
    return np.random.default_rng(int(digest(*parts), 16))
