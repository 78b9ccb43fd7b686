"""Running a diagnostic experiment on the inner estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._budget import Budget
from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.circuits._folding import achieved_scale
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.diagnostics._experiment import RUNS, Experiment, slice_axes
from qiskit_spectral.diagnostics._report import NoiseReport
from qiskit_spectral.execution._requests import Steps, together
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._unframed import measure_unframed

# The largest grid of a diagnosis. A larger one leaves more parameters free, and costs more rows.
_MAX_POINTS = 400
# Fidelity needs tens of bases at each point.
_MAX_POINTS_WITH_FIDELITY = 130


def held_values(
    problem: Problem, query: Query, fidelity: bool, rng: np.random.Generator
) -> dict[str, float]:
    """Return random values for enough parameters that a grid over the others is affordable."""
    problem.template.check_spectrum()
    names = problem.template.parameter_names
    if not names or not query.weights:
        raise SpectralError(
            "A diagnosis needs a free parameter and a term other than the identity."
        )
    reach = ["Z" * problem.template.num_qubits] if fidelity else list(query.observables[0])
    points = _MAX_POINTS_WITH_FIDELITY if fidelity else _MAX_POINTS
    free = slice_axes(problem.rotations, reach, points)
    return {name: rng.uniform(0, 2 * np.pi) for axis, name in enumerate(names) if axis not in free}


class Diagnosis(Method[NoiseReport]):
    """Measures a grid without frames, which would hide the noise that it looks for."""

    name, reason = "grid", "a diagnosis"

    def __init__(
        self,
        problem: Problem,
        query: Query,
        budget: Budget,
        memory: Memory,
        fidelity: bool,
        noise_scales: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        terms, constant = query.observables[0], query.constants[0]
        experiment = Experiment(problem.rotations, terms, constant, fidelity, rng)
        scales = _distinct_scales(problem.template.gates, noise_scales)
        self._experiment, self._scales = experiment, scales
        self._runs = [(problem.program(), experiment.labels)]
        self._runs += [(problem.program(scale), list(terms)) for scale in scales.values()]
        bases = [len(measurement_bases(labels)) for _, labels in self._runs]
        rows = len(experiment.angles) * sum(bases)
        budget.check_covers(rows)
        shots, self._precision = replace(budget, goal=budget.goal * RUNS**0.5).even_rows(rows)
        self._seed = memory.seed("diagnosis")
        self.cost = Cost(bases[0], rows, rows, rows * shots, max(scales.values(), default=1.0))

    def steps(self) -> Steps[NoiseReport]:
        angles = self._experiment.angles
        works = [
            measure_unframed(program, angles, labels, self._precision, self._seed)
            for program, labels in self._runs
        ]
        records = yield from together(works)
        plain, *folded = records
        by_scale = [
            (scale, record.values) for scale, record in zip(self._scales, folded, strict=True)
        ]
        report = self._experiment.report(plain.values, by_scale)
        return replace(report, shots=sum(record.spent for record in records))


def _distinct_scales(gates: Sequence[Any], wanted: Sequence[float]) -> dict[float, float]:
    """Return a map from each scale above 1 that folding achieves to the scale to ask for."""
    scales = {achieved_scale(gates, scale): float(scale) for scale in sorted(wanted)}
    scales.pop(1.0, None)
    if wanted and not scales:
        raise SpectralError(
            "These noise scales fold no gate. Give scales such as (3, 5), on a circuit with "
            "two-qubit gates."
        )
    return scales
