"""The global minimum of a trigonometric polynomial."""

from __future__ import annotations

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral.fourier._designs import Domain
from qiskit_spectral.fourier._frequencies import fundamental
from qiskit_spectral.fourier._spectrum import Spectrum

_SAMPLES_PER_WAVE = 8
_MAX_EVALUATIONS = 30_000_000
_STARTS = 16


def search_range(spectrum: Spectrum, domain: Domain) -> Array:
    """The low and the high end of each parameter: its domain, or one period centred on zero.

    A parameter with neither gets [-π, π]: its infimum may be approached only far away.
    """
    halves = [np.pi / (step or 1) for step in _steps(spectrum)]
    return np.array([domain.get(axis, (-half, half)) for axis, half in enumerate(halves)]).T


def minimize(spectrum: Spectrum, domain: Domain) -> Array:
    """Scan the search range, and polish the best distinct points."""
    width = spectrum.frequencies.shape[1]
    if not width:
        return np.zeros(0)
    steps, (low, high) = _steps(spectrum), search_range(spectrum, domain)
    limits = np.abs(spectrum.frequencies).max(axis=0, initial=0)
    waves = limits * (high - low) / (2 * np.pi)

    wanted = np.sum(np.log2(1 + _SAMPLES_PER_WAVE * waves))
    affordable = np.log2(_MAX_EVALUATIONS / (len(spectrum.frequencies) + width))
    power = int(np.clip(min(wanted + 1, affordable), 8, 18))
    points = low + (high - low) * scipy.stats.qmc.Sobol(width, rng=0).random_base2(power)
    ranked = points[np.argsort(spectrum(points))[: 64 * _STARTS]]

    periodic = np.array([step is not None and a not in domain for a, step in enumerate(steps)])
    bounds = scipy.optimize.Bounds(
        np.where(periodic, -np.inf, low), np.where(periodic, np.inf, high)
    )
    # Scaled to order one, since the optimiser's tolerances are absolute.
    varying = spectrum.frequencies.any(axis=1)
    size = np.linalg.norm(spectrum.coefficients[varying]) or 1.0
    shape = Spectrum(spectrum.frequencies[varying], spectrum.coefficients[varying] / size)
    found: list[scipy.optimize.OptimizeResult] = []
    while len(ranked) and len(found) < _STARTS:
        found.append(
            scipy.optimize.minimize(
                shape,
                ranked[0],
                jac=shape.gradient,
                bounds=bounds,
                method="L-BFGS-B",
                options={"ftol": 1e-15, "gtol": 1e-10},
            )
        )
        ranked = ranked[np.abs((ranked - ranked[0]) * limits).max(axis=1) > np.pi / 2]
    best = min(found, key=lambda result: result.fun).x
    return np.where(periodic, low + (best - low) % (high - low), best)


def _steps(spectrum: Spectrum) -> list[float | None]:
    return [fundamental(np.unique(column)) for column in spectrum.frequencies.T]
