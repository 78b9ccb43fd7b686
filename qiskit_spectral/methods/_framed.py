"""Rows of a series as a request, each with a random frame of its own."""

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest
from qiskit_spectral.cdr._series import Series
from qiskit_spectral.circuits._frames import balanced_frames
from qiskit_spectral.circuits._program import Program
from qiskit_spectral.execution._requests import Request


def framed_request(
    program: Program,
    series: Series,
    rows: Array,
    labels: tuple[str, ...],
    precision: float | None,
    purpose: str = "",
) -> tuple[Request, Array]:
    """The request, and the signs that undo its frames, shape ``(rows, terms)``."""
    seed = series.seed + purpose
    frames = balanced_frames(seed, *series.cells(rows), program.flips_term(labels))
    values, signs = program.rows(series.angles(rows), frames, labels)
    name = digest(program.key, seed, int(rows[0]))
    return Request(name, program.circuit, labels, values, precision), signs
