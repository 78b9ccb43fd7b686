"""Measuring rows as they are, without frames, for the paper's preset and for diagnostics."""

from collections.abc import Sequence

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._program import Program
from qiskit_spectral.execution._requests import Record, Request, Steps


def measure_unframed(
    program: Program, angles: Array, labels: Sequence[str], precision: float | None, seed: str
) -> Steps[Record]:
    """One record for all ``labels``, in their order, whatever bases they need."""
    values, signs = program.rows(angles, None, labels)
    bases, name = measurement_bases(labels), digest(program.key, seed)
    records = yield [Request(name, program.circuit, own, values, precision) for own in bases]
    column = {label: index for index, label in enumerate(t for own in bases for t in own)}
    measured = np.hstack([record.values for record in records])[:, [column[t] for t in labels]]
    _, shots, times, spent = zip(*records, strict=True)
    return Record(signs * measured, min(shots), min(times), sum(spent))
