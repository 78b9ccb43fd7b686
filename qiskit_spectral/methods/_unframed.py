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
    """Measure rows of angles, and return one record with a column for each of ``labels``.

    The terms may need several measurement bases.
    """
    values, signs = program.rows(angles, None, labels)
    bases = measurement_bases(labels)
    name = digest(program.key, seed)
    records = yield [Request(name, program.circuit, basis, values, precision) for basis in bases]
    as_measured = [label for basis in bases for label in basis]
    column = {label: index for index, label in enumerate(as_measured)}
    measured = np.hstack([record.values for record in records])
    return Record(
        values=signs * measured[:, [column[label] for label in labels]],
        shots=min(record.shots for record in records),
        time=min(record.time for record in records),
        spent=sum(record.spent for record in records),
    )
