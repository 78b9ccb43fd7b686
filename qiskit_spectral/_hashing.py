"""Names that are the same in every process, and the random streams that they seed."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """A hash of arrays and plain values that is the same in every process."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode() + part.tobytes())
        else:
            state.update(repr(part).encode())
        state.update(b"\0")
    return state.hexdigest()


def generator(*parts: object) -> np.random.Generator:
    """A random stream named by ``parts``, so that a retry draws the same rows again."""
    return np.random.default_rng(int(digest(*parts), 16))
