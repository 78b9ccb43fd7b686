"""Rows of a series as a request, each with a random frame of its own."""

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest
from qiskit_spectral.cdr._series import Series
from qiskit_spectral.circuits._frames import BalancedFrames
from qiskit_spectral.circuits._program import Program
from qiskit_spectral.execution._requests import LazyValues, Request, spans

# A request of up to so many angles holds them. More saves building them twice, for the key and for
# the job, and costs memory in a round of thousands of requests.
_HELD_NUMBERS = 1 << 16


def framed_request(
    program: Program,
    series: Series,
    rows: Array,
    labels: tuple[str, ...],
    precision: float | None,
    purpose: str = "",
) -> tuple[Request, Array]:
    """Return a request for some rows, and the signs that undo its frames.

    The signs have the shape ``(rows, terms)``.

    A large request holds no angles. It asks ``series`` for them again when its rows are sent.
    """
    seed = series.seed + purpose
    cells, repeats = series.cells(rows)
    flips_term = program.flips_term(labels)
    frames = BalancedFrames(seed, int(repeats.max()) + 1, flips_term)
    name = digest(program.key, seed, int(rows[0]))

    def built(which: Array | slice) -> tuple[Array, Array]:
        row_frames = frames(cells[which], repeats[which])
        return program.rows(series.angles(rows[which]), row_frames, labels)

    def request(values: Array | LazyValues) -> Request:
        return Request(name, program.circuit, labels, values, precision, shared_depth=program.depth)

    shape = len(rows), program.circuit.num_parameters
    if shape[0] * shape[1] <= _HELD_NUMBERS:
        values, signs = built(slice(None))
        return request(values), signs

    table = flips_term.astype(np.float32)

    def signs_of(which: slice) -> Array:
        if program.angles_move_frames:
            return built(which)[1]
        flipped = frames(cells[which], repeats[which]) @ table
        return 1 - 2 * (flipped.astype(int) & 1)

    lazy = LazyValues(shape, lambda which: built(which)[0])
    signs = np.vstack([signs_of(which) for which in spans(*shape)])
    return request(lazy), signs
