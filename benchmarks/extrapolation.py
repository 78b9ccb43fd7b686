"""Zero-noise extrapolation for wide circuits, with the readout errors given to it for free."""

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from benchmarks.common import run
from benchmarks.devices import read_qubits

SCALES = (1, 3, 5)


def extrapolated(device, circuit, observables, points, shots):
    """Repeat the two-qubit gates, which must be their own inverses, and fit each term on its own.

    The fit is an exponential, weighted by each scale's noise. Where a term is too small for a
    logarithm, it is a line. The first observable must hold every term.
    """
    labels = observables[0][0].paulis.to_labels()
    each = shots / len(points) / len(SCALES)
    measured = []
    for scale in SCALES:
        folded = circuit.copy_empty_like()
        for gate in circuit.data:
            for _ in range(scale if len(gate.qubits) == 2 else 1):
                folded.append(gate)
        terms = [[SparsePauliOp(label)] for label in labels]
        measured.append(run(device, folded, terms, points, precision=each**-0.5).data.evs)
    errors = device.target["measure"]
    legible = [np.prod([1 - 2 * errors[q,].error for q in read_qubits([t])]) for t in labels]
    fitted = np.apply_along_axis(_at_zero, 0, measured, each**-0.5) / np.array(legible)[:, None]
    weights = [[dict(row[0].to_list()).get(t, 0).real for t in labels] for row in observables]
    return weights @ fitted


def _at_zero(values, noise):
    sizes = values * np.sign(values[0])
    if (clear := sizes > 3 * noise)[:2].all():
        line = np.polyfit(np.array(SCALES)[clear], np.log(sizes[clear]), 1, w=sizes[clear])
        return np.sign(values[0]) * np.exp(line[1])
    return np.polyfit(SCALES, values, 1)[1]
