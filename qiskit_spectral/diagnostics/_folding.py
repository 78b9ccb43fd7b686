"""Whether gate folding scales the noise as zero-noise extrapolation assumes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral._display import Table, Tabular, format_frequency
from qiskit_spectral.diagnostics._significance import SMALLEST_STD, outliers, scores
from qiskit_spectral.fourier._spectrum import Spectrum
from qiskit_spectral.fourier._support import Support

_MAX_MODES = 12
_FALSE_ALARM = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class FoldingCheck(Tabular):
    """How the M strongest modes decay over S noise scales.

    Attributes:
        noise_scales: The factor by which two-qubit gates were multiplied.
        frequencies: Shape ``(M, parameters)``.
        amplitudes: Shape ``(M, S)``: each coefficient along its direction without folding.
        rates: The decay of each amplitude per unit of noise scale, by an exponential fit.
        extrapolated: Each fit at zero noise.
        ideal: Each ideal amplitude, or None if it could not be simulated.
        holds: Whether every mode decays exponentially and keeps its phase, within its errors.
            None without three scales and a mode to judge by.
    """

    noise_scales: Array
    frequencies: Array
    amplitudes: Array
    rates: Array
    extrapolated: Array
    ideal: Array | None
    holds: bool | None

    def _table(self) -> Table:
        header = ["mode", *(f"×{scale:.3g}" for scale in self.noise_scales), "rate", "at zero"]
        numbers = np.column_stack([self.amplitudes, self.rates, self.extrapolated])
        if self.ideal is not None:
            header, numbers = [*header, "ideal"], np.column_stack([numbers, self.ideal])
        rows = [
            [format_frequency(frequency), *(f"{number:.4f}" for number in own)]
            for frequency, own in zip(self.frequencies, numbers, strict=True)
        ]
        return Table("Gate folding", [header, *rows], [self._verdict()])

    def _verdict(self) -> str:
        if self.holds is None:
            return "Three noise scales and a clear mode are needed to test the decay."
        if not self.holds:
            return "Some mode does not decay exponentially, so extrapolation would be biased."
        return (
            "Each mode decays exponentially, as extrapolation assumes. Noise that folding does "
            "not scale, such as readout error, stays in the value at zero."
        )


def check_folding(
    noise_scales: Array,
    spectra: Sequence[Spectrum],
    support: Support,
    ideal: Spectrum | None,
    dof: float,
) -> FoldingCheck:
    """``spectra`` share their frequencies and have ``stds``. The first is unfolded."""
    frequencies = spectra[0].frequencies
    coefficients = np.column_stack([spectrum.coefficients for spectrum in spectra])
    stds = np.maximum(np.column_stack([np.asarray(own.stds) for own in spectra]), SMALLEST_STD)
    clear = outliers(scores(coefficients[:, 0], stds[:, 0]), dof) & support._contains(frequencies)
    # The grid's frequencies are sorted, so its upper half has one of each conjugate pair.
    clear[: len(clear) // 2] = False
    modes = np.flatnonzero(clear)[np.argsort(-np.abs(coefficients[clear, 0]))][:_MAX_MODES]
    phases = np.exp(-1j * np.angle(coefficients[modes, :1]))
    aligned, stds = coefficients[modes] * phases, stds[modes]

    fits = [_fit_decay(noise_scales, *mode) for mode in zip(aligned.real, stds, strict=True)]
    starts, rates, misfits = np.reshape(fits, (-1, 3)).T
    turns = np.sum(aligned.imag**2 / (stds**2 + stds[:, :1] ** 2), axis=1)
    holds = None
    if len(modes) and len(noise_scales) > 2:
        freedom = 2 * len(noise_scales) - 3
        limit = scipy.stats.f.isf(_FALSE_ALARM / len(modes), freedom, dof)
        holds = bool(np.all((misfits + turns) / freedom < limit))
    expected = None if ideal is None else (ideal.coefficients[modes] * phases[:, 0]).real
    return FoldingCheck(
        noise_scales, frequencies[modes], aligned.real, rates, starts, expected, holds
    )


def _fit_decay(scales: Array, amplitudes: Array, stds: Array) -> tuple[float, float, float]:
    """The amplitude at zero, the rate and χ² of a · exp(-rate × scale)."""
    logs = np.log(np.maximum(amplitudes, stds))
    slope, intercept = np.polyfit(scales, logs, 1, w=np.exp(logs) / stds)
    best = scipy.optimize.least_squares(
        lambda guess: (np.exp(guess[0] - guess[1] * scales) - amplitudes) / stds,
        [intercept, -slope],
    )
    return float(np.exp(best.x[0])), float(best.x[1]), 2 * float(best.cost)
