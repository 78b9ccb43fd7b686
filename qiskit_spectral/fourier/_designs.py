"""Where to sample a landscape: Nyquist grids, or scattered points checked for conditioning."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import generator
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.fourier._frequencies import TOLERANCE, fundamental
from qiskit_spectral.fourier._transforms import grid_points

Domain = Mapping[int, tuple[float, float]]

# Rows beyond the unknowns, whose residuals measure the noise.
SPARE_ROWS = 8
# Noise can have a longer period than the signal, and averages out only if samples cover it.
_PERIODS_COVERED = 8
# Beyond this, the rounding error of frequency × angle would show at 1e-9.
_MAX_PHASE = 1e6
_MAX_INFLATION = 3.0


@dataclass(frozen=True, eq=False)
class GridDesign:
    """One Nyquist grid after another, each at its own random offset."""

    method: ClassVar[str] = "grid"
    bases: Sequence[Basis]
    shape: tuple[int, ...]
    periods: Array
    seed: str

    @classmethod
    def covering(cls, bases: Sequence[Basis], seed: str) -> GridDesign:
        shape, periods = nyquist_grid(np.vstack([basis.frequencies for basis in bases]))
        return cls(bases, shape, periods, seed)

    @property
    def block(self) -> int:
        return math.prod(self.shape)

    @property
    def minimum(self) -> int:
        unknowns = max(basis.size for basis in self.bases)
        return self.block * math.ceil((1.25 * unknowns + SPARE_ROWS) / self.block)

    def points(self, count: int) -> Array:
        axes = np.flatnonzero(np.array(self.shape) > 1)
        grid = np.zeros((self.block, len(self.shape)))
        if len(axes):
            grid[:, axes] = grid_points(tuple(self.shape[a] for a in axes), self.periods[axes])
        shifts = generator(self.seed, "offsets").random((-(-count // self.block), 1, grid.shape[1]))
        return np.concatenate(grid + _PERIODS_COVERED * self.periods * shifts)[:count]


@dataclass(frozen=True, eq=False)
class ScatterDesign:
    """A scrambled Sobol sequence over ``windows``, or over ``domain`` where one is given.

    Each point is moved on by a random whole number of ``laps``: a period, or zero.
    """

    method: ClassVar[str] = "sparse"
    block: ClassVar[int] = 1
    bases: Sequence[Basis]
    windows: Array
    laps: Array
    domain: Domain
    minimum: int
    seed: str

    @classmethod
    def covering(cls, bases: Sequence[Basis], domain: Domain, seed: str) -> ScatterDesign:
        """A design whose first ``minimum`` points determine every basis well."""
        design = cls.unchecked(bases, domain, 0, seed)
        unique = {basis.key: basis for basis in bases}
        if domain:
            filling = replace(design, seed=f"{seed} filling")
            for key, basis in unique.items():
                unique[key] = basis.orthonormal_on(filling.points(4 * basis.size + 256))
            design = replace(design, bases=[unique[basis.key] for basis in bases])
        unknowns = max(basis.size for basis in unique.values())
        for oversampling in (2, 3, 5, 8):
            points = design.points(oversampling * unknowns + SPARE_ROWS)
            if all(_inflation(basis(points)) < _MAX_INFLATION for basis in unique.values()):
                return replace(design, minimum=len(points))
        raise SpectralError(
            "Some frequencies are too close for any affordable set of points to tell apart. "
            'Give a domain, or use method="point".'
        )

    @classmethod
    def unchecked(
        cls, bases: Sequence[Basis], domain: Domain, minimum: int, seed: str
    ) -> ScatterDesign:
        axes = zip(*(basis.frequencies.T for basis in bases), strict=True)
        windows, laps = np.reshape([_window(columns) for columns in axes], (-1, 2)).T
        return cls(bases, windows, laps, domain, minimum, seed)

    def points(self, count: int) -> Array:
        sobol = scipy.stats.qmc.Sobol(len(self.windows), rng=generator(self.seed, "points"))
        uniform = sobol.random_base2(math.ceil(math.log2(max(count, 1))))[:count]
        laps = generator(self.seed, "laps").random(uniform.shape) * _PERIODS_COVERED
        points = uniform * self.windows + np.floor(laps) * self.laps
        for axis, (low, high) in self.domain.items():
            # Denser at the ends, as with Chebyshev nodes, or a fit would swing there.
            points[:, axis] = low + (high - low) * np.sin(uniform[:, axis] * np.pi / 2) ** 2
        return points


Design = GridDesign | ScatterDesign


def nyquist_grid(frequencies: Array) -> tuple[tuple[int, ...], Array]:
    """The fewest points per axis that resolve these frequencies, and the period that they span."""
    shape, periods = [], []
    for column in frequencies.T:
        if (step := fundamental(np.unique(column))) is None:
            raise SpectralError(
                'The frequencies share no period, so no grid resolves them. Use method="sparse".'
            )
        shape.append(2 * round(np.abs(column).max(initial=0) / step) + 1)
        periods.append(2 * np.pi / step)
    return tuple(shape), np.array(periods)


def _window(columns: Sequence[Array]) -> tuple[float, float]:
    """A period, or a span in which each term's closest frequencies drift turns apart; and a lap."""
    frequencies = np.unique(np.concatenate(columns))
    step = fundamental(frequencies)
    widest = _MAX_PHASE / (np.abs(frequencies).max() or 1)
    if step and (period := 2 * np.pi / step) < widest:
        return period, period * (_PERIODS_COVERED * period < widest)
    gaps = np.concatenate([np.diff(np.sort(column)) for column in columns])
    return float(min(8 * np.pi / gaps[gaps > TOLERANCE].min(), widest)), 0.0


def _inflation(design: Array) -> float:
    """The variance of the coefficients, relative to that of an orthogonal design."""
    eigenvalues = np.linalg.eigvalsh(design.T @ design / len(design))
    return float(np.mean(1 / np.maximum(eigenvalues, 1e-15)))
