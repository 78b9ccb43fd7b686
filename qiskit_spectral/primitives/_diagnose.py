"""Running a diagnostic experiment on the inner estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_spectral._errors import SpectralError, check_positive
from qiskit_spectral._hashing import generator
from qiskit_spectral.circuits._folding import achieved_scale
from qiskit_spectral.circuits._observables import measurement_bases, read_observable
from qiskit_spectral.diagnostics._experiment import RUNS, Experiment, slice_axes
from qiskit_spectral.diagnostics._report import NoiseReport
from qiskit_spectral.execution._requests import Steps, together
from qiskit_spectral.primitives._options import check_noise_scale, parameter_name
from qiskit_spectral.primitives._plan import Cost
from qiskit_spectral.primitives._planner import Fixed, Planner
from qiskit_spectral.primitives._pubs import Query
from qiskit_spectral.primitives._tasks import Task
from qiskit_spectral.primitives._unframed import measure_unframed

_MAX_POINTS = 400
# Fidelity needs tens of bases at each point.
_MAX_POINTS_WITH_FIDELITY = 130


def plan_diagnosis(
    planner: Planner,
    circuit: QuantumCircuit,
    observable: Any,
    fixed: Fixed | None,
    fidelity: bool,
    noise_scales: Sequence[float],
    precision: float | None,
) -> Task:
    """A task whose result is a ``NoiseReport``."""
    check_positive("precision", precision or None)
    context, problem = planner.context, planner.problem(circuit, fixed)
    problem.template.check_spectrum()
    names = problem.template.parameter_names
    query = Query.everywhere(read_observable(circuit, observable), 0, precision, problem.physical)
    (terms,), (constant,) = query.observables, query.constants
    if not names or not terms:
        raise SpectralError(
            "A diagnosis needs a free parameter and a term other than the identity."
        )

    rng = generator(context.seed("diagnosis", problem.key))
    reach = ["Z" * problem.template.num_qubits] if fidelity else list(terms)
    free = slice_axes(
        problem.rotations, reach, _MAX_POINTS_WITH_FIDELITY if fidelity else _MAX_POINTS
    )
    held = {parameter_name(parameter): float(value) for parameter, value in (fixed or {}).items()}
    held |= {name: rng.uniform(0, 2 * np.pi) for axis, name in enumerate(names) if axis not in free}
    problem = planner.problem(circuit, dict(held.items()))
    experiment = Experiment(problem.rotations, terms, constant, fidelity, rng)
    scales = _distinct_scales(problem.template.gates, noise_scales)

    bases = len(measurement_bases(experiment.labels))
    rows = len(experiment.angles) * (bases + len(scales) * len(measurement_bases(list(terms))))
    allowance = context.allowance(query, problem)
    allowance.check(rows)
    if allowance.precision:
        allowance = replace(allowance, precision=allowance.precision * RUNS**0.5)
    shots = allowance.even_shots(rows)
    seed = context.seed("diagnosis")

    def steps() -> Steps[NoiseReport]:
        plans = [(1.0, experiment.labels), *((scale, list(terms)) for scale in scales.values())]
        precision = allowance.row_precision(shots)
        plain, *folded = records = yield from together(
            [
                measure_unframed(problem.program(scale), experiment.angles, labels, precision, seed)
                for scale, labels in plans
            ]
        )
        by_scale = [(scale, record.values) for scale, record in zip(scales, folded, strict=True)]
        report = experiment.report(plain.values, by_scale)
        return replace(report, fixed=held, shots=sum(record.spent for record in records))

    cost = Cost(bases, rows, rows, rows * shots, max(scales.values(), default=1.0))
    return Task("grid", "a diagnosis", cost, problem, [], steps, tuple(experiment.labels))


def _distinct_scales(gates: Sequence[Any], wanted: Sequence[float]) -> dict[float, float]:
    """For each scale above one that whole gates can make, the scale to ask for."""
    for scale in wanted:
        check_noise_scale(scale)
    scales = {achieved_scale(gates, scale): float(scale) for scale in sorted(wanted)}
    scales.pop(1.0, None)
    if wanted and not scales:
        raise SpectralError(
            "These noise scales fold no gate. Give scales such as (3, 5), on a circuit with "
            "two-qubit gates."
        )
    return scales
