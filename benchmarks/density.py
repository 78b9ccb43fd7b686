"""Evolves one density matrix for each row, in the Pauli basis. It knows nothing of devices.

A state has one axis of length four for each qubit and the rows last, so that every inner loop runs
along the rows. Single precision is far finer than any number of shots that we draw.
"""

from dataclasses import dataclass

import numpy as np

# Rows whose one-qubit channels are multiplied out together: Python's overhead against memory.
ROWS_COMPOSED = 2048
# Numbers in a batch of states: the length of the inner loops against the size of the cache.
BATCH_NUMBERS = 1 << 17
MIN_BATCH = 32


@dataclass(frozen=True)
class Local:
    """Channels on one axis, in order: 4 × 4 matrices, and Z rotations by an angle for each row."""

    axis: int
    chain: list

    def matrices(self, rows):
        """Their product, of shape (4, 4, rows), or (4, 4) if every row has the same."""
        product = np.eye(4, dtype=np.float32)[..., None]
        for link in self.chain:
            if link.ndim == 2:
                product = (link.astype(np.float32) @ product.reshape(4, -1)).reshape(4, 4, -1)
                continue
            angles = link[rows].astype(np.float32)
            cosine, sine, (one, x, y, z) = np.cos(angles), np.sin(angles), product
            product = np.empty((4, 4, len(angles)), np.float32)
            product[0], product[3] = one, z
            product[1], product[2] = cosine * x - sine * y, sine * x + cosine * y
        return product[..., 0] if product.shape[2] == 1 else product


@dataclass(frozen=True)
class Joint:
    """A 16 × 16 channel on two axes, of which the first is the more significant."""

    axes: tuple[int, int]
    matrix: np.ndarray


def evolve(steps, width, count, places):
    """The components at ``places`` of each row's state, from |0…0⟩. Shape (count, len(places))."""
    found, size = np.empty((count, len(places))), max(BATCH_NUMBERS >> 2 * width, MIN_BATCH)
    for start in range(0, count, ROWS_COMPOSED):
        rows = slice(start, start + ROWS_COMPOSED)
        channels = [
            ((step.axis,), step.matrices(rows))
            if isinstance(step, Local)
            else (step.axes, step.matrix.astype(np.float32))
            for step in steps
        ]
        for first in range(0, len(found[rows]), size):
            batch = slice(first, first + size)
            own = [(axes, m[..., batch] if m.ndim == 3 else m) for axes, m in channels]
            found[rows][batch] = _final_states(own, width, len(found[rows][batch]))[places].T
    return found


def _final_states(channels, width, count):
    state = np.zeros((4,) * width + (count,), np.float32)
    state[(slice(None, None, 3),) * width] = 1
    spare, order = np.empty_like(state), list(range(width))
    for axes, matrix in channels:
        first = order.index(axes[0])
        if tuple(order[first : first + len(axes)]) != axes:
            moved = [*axes, *(axis for axis in order if axis not in axes)]
            spare[...] = state.transpose(*map(order.index, moved), width)
            state, spare, order, first = spare, state, moved, 0
        if matrix.ndim == 2:
            shape = 4**first, len(matrix), -1
            np.matmul(matrix, state.reshape(shape), out=spare.reshape(shape))
        else:
            shape = 4**first, 4, -1, count
            np.einsum("ijr,ajbr->aibr", matrix, state.reshape(shape), out=spare.reshape(shape))
        state, spare = spare, state
    return state.transpose(*np.argsort(order), width).reshape(-1, count)
