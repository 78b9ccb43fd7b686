"""From samples on a grid to coefficients, by the FFT."""

import numpy as np
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError, finite_array


def grid_points(shape: tuple[int, ...], periods: ArrayLike, offset: ArrayLike = 0.0) -> Array:
    """The points of a grid, first parameter outermost, shape ``(N, parameters)``."""
    index = np.indices(shape).reshape(len(shape), -1).T
    return np.asarray(offset) + index * np.asarray(periods) / shape


def from_grid(
    values: ArrayLike,
    offset: ArrayLike,
    period: ArrayLike,
    shots: ArrayLike | None,
    stds: ArrayLike | None,
) -> tuple[Array, Array, Array | None]:
    """The frequencies, the coefficients and their errors."""
    grid = finite_array(values, "values")
    if grid.ndim == 0 or grid.size == 0:
        raise SpectralError(f"Values need one array axis per parameter, got shape {grid.shape}.")
    offsets = broadcast(offset, (grid.ndim,), "offsets")
    periods = broadcast(period, (grid.ndim,), "periods", positive=True)

    shape = np.array(grid.shape)
    harmonics = np.indices(tuple(shape // 2 * 2 + 1)).reshape(grid.ndim, -1).T - shape // 2
    # An even axis cannot tell its top frequency from the negative, so the two share it.
    share = 0.5 ** np.count_nonzero(2 * np.abs(harmonics) == shape, axis=1)
    frequencies = harmonics * (2 * np.pi / periods)
    transform = np.fft.fftn(grid, norm="forward")[tuple(harmonics.T)]
    coefficients = share * transform * np.exp(-1j * frequencies @ offsets)

    variances = _variances(grid, shots, stds)
    errors = None if variances is None else share * np.sqrt(variances.mean() / grid.size)
    return frequencies, coefficients, errors


def _variances(grid: Array, shots: ArrayLike | None, stds: ArrayLike | None) -> Array | None:
    if shots is None:
        return None if stds is None else broadcast(stds, grid.shape, "stds") ** 2
    if stds is not None:
        raise SpectralError("Pass either shots or stds, not both.")
    if np.abs(grid).max() > 1 + 1e-9:
        raise SpectralError(
            "shots gives the error of a Pauli operator, but these values leave [-1, 1]. "
            "Pass the error of each value as stds."
        )
    counts = broadcast(shots, grid.shape, "shots", positive=True)
    return np.maximum(1 - grid**2, 0) / np.maximum(counts - 1, 1)


def broadcast(
    values: ArrayLike, shape: tuple[int, ...], name: str, *, positive: bool = False
) -> Array:
    array = finite_array(values, name)
    if positive and (array <= 0).any():
        raise SpectralError(f"The {name} must be positive, but the smallest is {array.min()}.")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise SpectralError(
            f"The {name} must be one number or have shape {shape}, got {array.shape}."
        ) from None
