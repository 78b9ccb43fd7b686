"""Rules that tell signal from noise by a coefficient's size."""

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral._errors import SpectralError, check_choice, check_positive
from qiskit_spectral.fourier._basis import product_basis
from qiskit_spectral.fourier._frequencies import locate

MAX_ROUNDED_PARAMETERS = 9


def threshold_level(
    magnitudes: Array, stds: Array | None, rule: str | float, factor: float
) -> Array | float:
    """The magnitude that a coefficient must exceed; see ``Spectrum.threshold``."""
    if not isinstance(rule, str):
        check_positive("A threshold level", rule or None)
        return factor * rule
    check_choice("rule", rule, ("universal", "median_magnitude", "median_power"))
    if not len(magnitudes):
        return 0.0
    if rule == "median_magnitude":
        return factor * float(np.median(magnitudes))
    median_power = float(np.median(magnitudes**2))
    if rule == "median_power":
        return (factor * median_power) ** 0.5
    # The power of complex Gaussian noise is exponential, with median σ² ln 2.
    sigma = np.sqrt(median_power / np.log(2)) if stds is None else stds
    return factor * sigma * np.sqrt(2 * np.log(len(magnitudes)))


def rounded(frequencies: Array, coefficients: Array) -> tuple[Array, Array]:
    """The nearest polynomial whose products of cosines and sines have weights 0 and ±1."""
    width = frequencies.shape[1]
    if not 0 < width <= MAX_ROUNDED_PARAMETERS:
        raise SpectralError(
            f"Rounding takes 1 to {MAX_ROUNDED_PARAMETERS} parameters, not {width}. Fix the others."
        )
    cube = np.indices((3,) * width).reshape(width, -1).T - 1.0
    basis = product_basis(cube)
    assert basis is not None
    known = np.append(coefficients, 0)[locate(cube, frequencies)]
    norms = 2 ** (np.count_nonzero(cube, axis=1) / 2)
    weights = np.clip(np.round(basis.coordinates(known) * norms), -1, 1)
    # Each coefficient is a multiple of 2^-width, so this removes the rounding error of √2.
    exact = np.round(basis.mixing @ (weights / norms) * 2**width) / 2**width
    return cube[exact != 0], exact[exact != 0]


class Shrinkage:
    """The posterior mean of coefficients under a prior learnt from the coefficients themselves.

    The prior is a mixture of centred Gaussians, one of them a spike at zero, whose weights are
    fitted by expectation maximisation. It leaves a clear coefficient alone, and removes a doubtful
    one to the extent that its peers look like noise. Everything is in units of the standard error.
    """

    def __init__(self, scores: Array) -> None:
        scores = np.clip(scores, -1e6, 1e6)
        widest = max(4.0, 2 * np.abs(scores).max(initial=0))
        self._variances = np.append(0, 4.0 ** np.arange(-1, np.log2(widest) + 1))
        self._weights = np.full(len(self._variances), 1 / len(self._variances))
        likelihood = self._likelihood(scores)
        for _ in range(60):
            shares = likelihood * self._weights
            shares /= shares.sum(axis=-1, keepdims=True)
            # Half an imagined coefficient, spread over all widths, keeps each of them possible.
            self._weights = shares.sum(axis=0) + 0.5 / len(self._variances)

    def __call__(self, scores: Array) -> Array:
        """The factor, between 0 and 1, by which to multiply each coefficient."""
        knots = np.linspace(0, 12, 97)
        shares = self._likelihood(knots) * self._weights
        factors = shares @ (self._variances / (1 + self._variances)) / shares.sum(axis=-1)
        tail = 1 - (1 - factors[-1]) * knots[-1] ** 2 / (scores**2 + TINY)
        return np.where(np.abs(scores) < knots[-1], np.interp(np.abs(scores), knots, factors), tail)

    def _likelihood(self, scores: Array) -> Array:
        total = 1 + self._variances
        logs = -0.5 * (scores[..., None] ** 2 / total + np.log(total))
        return np.exp(logs - logs.max(axis=-1, keepdims=True))
