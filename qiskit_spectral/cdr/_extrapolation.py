"""The best mix of noise scales, given how unevenly paths are damped and how noisy each scale is."""

import numpy as np

from qiskit_spectral._arrays import Array

# Set on the `accuracy` benchmark. The share of the noise that folding scales.
_FOLDED_SHARE = 0.9
# The share of the squared bias that extrapolation leaves: always, per unit of log damping that it
# spans, and if only some gates are folded. Larger values choose smaller scales.
_LEFT, _LEFT_PER_DAMPING, _LEFT_IF_PARTIAL = 0.01, 0.06, 0.04


def folding_exponent(noise_scale: float) -> float:
    """By how much folding multiplies a log damping: less than the scale, as some gates stay single.

    Estimating this from the training rows adds more noise than it removes error.
    """
    return 1 + _FOLDED_SHARE * (noise_scale - 1)


def path_covariance(slopes: Array, spread: Array, noise_scale: float) -> Array:
    """The covariance ``(..., S, S)`` of log-normal damping with these means and this spread."""
    count = slopes.shape[-1]
    exponents = np.array([1, folding_exponent(noise_scale)])[:count]
    left = _LEFT - _LEFT_PER_DAMPING * (noise_scale - 1) * np.log(
        np.clip(slopes[..., :1, None], 0.01, 1)
    )
    if noise_scale % 2 != 1:
        # Only some gates are folded, and paths differ in how many of those they cross.
        left = left + _LEFT_IF_PARTIAL / (noise_scale - 1) ** 2
    shape = np.outer(exponents, exponents) + left * np.diag((exponents - 1) ** 2)
    log_variance = np.log1p(np.minimum(spread, 0.5))[..., None, None]
    return slopes[..., :, None] * slopes[..., None, :] * np.expm1(log_variance * shape)


def mixing_weights(slopes: Array, bias_covariance: Array, noise: Array) -> Array:
    """Generalised least squares: weights ``(..., S)`` with weights · slopes = 1 and least error.

    Where noise dominates they average the scales, and where bias does they extrapolate.
    """
    if slopes.shape[-1] == 1:
        return 1 / slopes
    identity = np.eye(slopes.shape[-1])
    matrix = bias_covariance + noise[..., None] * identity
    matrix = matrix + identity * (1e-10 * matrix.max(axis=(-1, -2), keepdims=True) + 1e-24)
    weights = np.linalg.solve(matrix, slopes[..., None])[..., 0]
    return weights / np.sum(weights * slopes, axis=-1, keepdims=True)
