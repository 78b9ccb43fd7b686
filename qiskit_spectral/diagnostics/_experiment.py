"""A diagnostic experiment: which grid and terms to measure, and the report from their values."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.analysis._cones import Rotations
from qiskit_spectral.analysis._support import gate_bounds, support_of
from qiskit_spectral.circuits._observables import Terms
from qiskit_spectral.diagnostics._folding import check_folding
from qiskit_spectral.diagnostics._ideal import MAX_QUBITS, IdealStates, simulate
from qiskit_spectral.diagnostics._reading import Observation, read
from qiskit_spectral.diagnostics._report import NoiseReport, assemble, regions
from qiskit_spectral.diagnostics._state import choose_paulis, state_figures
from qiskit_spectral.fourier._frequencies import fundamental
from qiskit_spectral.fourier._spectrum import Spectrum
from qiskit_spectral.fourier._transforms import grid_points

# Every row runs twice. The difference gives the noise, whatever the inner estimator reports.
RUNS = 2
MAX_GRID = 2_000
_BEYOND = 2
_FEWEST_POINTS = 25


def axis_sizes(rotations: Rotations, labels: Sequence[str]) -> tuple[Array, Array]:
    """The grid points that each parameter needs, infinite if it has no period; and the periods."""
    slopes = rotations.template.slopes.tocsc()
    steps = np.array(
        [
            fundamental(np.unique(own)) or np.nan
            for own in np.split(slopes.data, slopes.indptr[1:-1])
        ]
    )
    sizes = 2 * (np.round(gate_bounds(rotations, labels) / steps) + _BEYOND) + 1
    return np.where(np.isnan(steps), np.inf, sizes), 2 * np.pi / steps


def slice_axes(rotations: Rotations, labels: Sequence[str], max_points: int) -> list[int]:
    """As many parameters as fit on a grid, preferring the late ones that the terms depend on."""
    sizes, _ = axis_sizes(rotations, labels)
    in_cones = np.zeros(len(rotations))
    for label in labels:
        mask = rotations.cone(label).mask
        in_cones[rotations.order] += [mask >> index & 1 for index in range(len(rotations))]
    matters = in_cones @ abs(rotations.template.slopes) > 0
    chosen: list[int] = []
    for axis in sorted(range(len(sizes)), key=lambda axis: (not matters[axis], sizes[axis], -axis)):
        if math.prod(sizes[[*chosen, axis]]) <= (max_points if chosen else MAX_GRID):
            chosen.append(axis)
    if not chosen:
        raise SpectralError(
            f"No parameter of this circuit fits a grid of {MAX_GRID:,} points: each has no period, "
            "or too high a frequency. Diagnose a circuit with a simpler parameter."
        )
    return sorted(chosen)


class Experiment:
    """A grid that reaches beyond the frequency bounds of a circuit with few parameters.

    Attributes:
        labels: The terms of the observable, then any others that fidelity needs.
        angles: The rows of all runs.
    """

    def __init__(
        self,
        rotations: Rotations,
        terms: Terms,
        constant: float,
        fidelity: bool,
        rng: np.random.Generator,
    ) -> None:
        self._rotations, self._terms, self._constant = rotations, terms, constant
        template = rotations.template
        reach = ["Z" * template.num_qubits] if fidelity else list(terms)
        sizes, self._periods = axis_sizes(rotations, reach)
        self._bounds = gate_bounds(rotations, reach)
        if len(sizes) == 1:
            sizes = np.maximum(sizes, _FEWEST_POINTS)
        self._shape = tuple(int(size) for size in sizes)
        # A quarter step, as in the paper, keeps a compiler from removing a rotation.
        self._offsets = self._periods / sizes / 4
        self._grid = template.angles(grid_points(self._shape, self._periods, self._offsets))
        self.angles = np.vstack([self._grid] * RUNS)

        self._states = IdealStates(template, self._grid)
        if fidelity and not self._states.affordable:
            raise SpectralError(
                f"Fidelity needs the ideal state, so at most {MAX_QUBITS} active qubits; this "
                f"circuit has {len(self._states.qubits)}. Drop fidelity=True."
            )
        self._paulis = choose_paulis(self._states, rng) if fidelity else None
        self.labels = list(dict.fromkeys([*terms, *(self._paulis.labels if self._paulis else ())]))

    def report(self, values: Array, folded: Sequence[tuple[float, Array]]) -> NoiseReport:
        """``values`` has a column per label, and each of ``folded`` one per observable term."""
        support = support_of(self._rotations, self._terms, "auto")
        if self._constant:
            support = support._with_zero()
        simulated = simulate(self._rotations, self._states, self.labels, self._grid)
        ideal = None if simulated is None else self._spectrum(np.vstack([simulated] * RUNS))
        spectrum, dof = self._spectrum(values), len(self._grid) / 2

        runs = np.array([self._transform(run) for run in np.split(values, RUNS)])
        expected = None if simulated is None else self._transform(simulated)
        state = None
        if self._paulis and expected is not None:
            drawn = [self.labels.index(label) for label in self._paulis.labels]
            width = len(self._states.qubits)
            state = state_figures(self._paulis, width, expected[drawn], runs[:, drawn])

        frequencies, slopes = spectrum.frequencies, self._rotations.template.slopes
        noise = np.sqrt(np.mean(np.abs(runs[0] - runs[1]) ** 2, axis=1, keepdims=True)) / 2
        seen = Observation(
            measured=runs.mean(axis=0),
            stds=np.broadcast_to(noise, runs.shape[1:]),
            allowed=np.broadcast_to(regions(frequencies, support)[0], runs.shape[1:]),
            beyond=np.any(np.abs(frequencies) > self._bounds + 1e-9, axis=1),
            frequencies=frequencies,
            ideal=expected,
            dof=dof,
            paths_overlap=slopes.shape[0] > slopes.shape[1],
            state=state,
        )
        report = assemble(spectrum, support, ideal, read(seen), dof)
        if state:
            stds = report.stds | {"fidelity": state.fidelity_std, "purity": state.purity_std}
            report = replace(report, fidelity=state.fidelity, purity=state.purity, stds=stds)
        if folded:
            scales = np.array([1, *(scale for scale, _ in folded)])
            spectra = [spectrum, *(self._spectrum(own) for _, own in folded)]
            report = replace(report, folding=check_folding(scales, spectra, support, ideal, dof))
        return report

    def _spectrum(self, values: Array) -> Spectrum:
        """Of the whole observable."""
        totals = values[:, : len(self._terms)] @ np.array(list(self._terms.values()))
        first, second = (totals + self._constant).reshape(RUNS, *self._shape)
        spectrum = self._from_grid((first + second) / 2, np.abs(first - second) / 2)
        spectrum.parameter_names = self._rotations.template.parameter_names
        return spectrum

    def _transform(self, values: Array) -> Array:
        """The coefficients of each column."""
        return np.array(
            [self._from_grid(own.reshape(self._shape)).coefficients for own in values.T]
        )

    def _from_grid(self, values: Array, stds: Array | None = None) -> Spectrum:
        return Spectrum.from_grid(values, self._offsets, stds=stds, period=self._periods)
