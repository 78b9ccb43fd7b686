"""The noise report: the paper's figures of merit, with errors and a reading."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._display import Table, Tabular, format_frequency
from qiskit_spectral._errors import SpectralWarning
from qiskit_spectral._hashing import generator
from qiskit_spectral.diagnostics._folding import FoldingCheck
from qiskit_spectral.diagnostics._reading import Interpretation, Observation, read
from qiskit_spectral.diagnostics._significance import FALSE_ALARM, KNOWN, outliers, scores
from qiskit_spectral.fourier._fits import Residuals
from qiskit_spectral.fourier._frequencies import LOOKUP_TOLERANCE, locate
from qiskit_spectral.fourier._spectrum import Spectrum
from qiskit_spectral.fourier._support import Support, as_support

_BOOTSTRAP = 400
_LABELS = {
    "signal_power": "signal power",
    "noise_power": "noise power",
    "noise_within": "  within the bounds",
    "noise_beyond": "  beyond the bounds",
    "noise_residual": "  left by the fit",
    "shot_noise_power": "  from shots alone",
    "total_power": "total power",
    "snr": "SNR",
    "fidelity": "average fidelity",
    "purity": "average purity",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class NoiseReport(Tabular):
    """From :func:`noise_report` or :meth:`SpectralEstimator.diagnose`. Power is a sum of ``|c|²``.

    Attributes:
        signal_power: On the support.
        noise_power: Off the support.
        noise_within: Its part within the circuit's frequency bounds.
        noise_beyond: Its part beyond them.
        noise_residual: For a fitted spectrum, its part at frequencies that were not fitted: the
            mean square of the residuals.
        shot_noise_power: How much of ``noise_power`` shots alone explain; None if not known.
        total_power: Signal and noise.
        snr: Signal over noise power.
        stds: The error of each figure, by its attribute's name. Empty if the data has no errors.
        significant: The frequencies off the support that stand above the shot noise.
        kinds: The kinds of noise that fit, likeliest first, of ``"depolarising"``, ``"pauli"``,
            ``"coherent"``, ``"non-unital"`` and ``"angle-dependent"``. Empty if none shows.
        reading: The verdict in words.
        evidence: The findings behind it.
        spectrum: The measured spectrum.
        support: The support that it was judged against.
        ideal: The simulated spectrum, if any.
        fidelity: Averaged over the angles, readout included, if measured.
        purity: Likewise.
        folding: The check of gate folding, if made.
        fixed: The parameters that were held, by name.
        shots: What ``diagnose`` spent.
    """

    signal_power: float
    noise_power: float
    noise_within: float
    noise_beyond: float
    shot_noise_power: float | None
    total_power: float
    snr: float
    stds: dict[str, float]
    significant: Array
    kinds: tuple[str, ...]
    reading: str
    evidence: tuple[str, ...]
    spectrum: Spectrum
    support: Support
    ideal: Spectrum | None
    noise_residual: float | None = None
    fidelity: float | None = None
    purity: float | None = None
    folding: FoldingCheck | None = None
    fixed: dict[str, float] = field(default_factory=dict)
    shots: int = 0

    def _table(self) -> Table:
        rows = [
            (label, f"{value:.4g}", f"± {self.stds[name]:.2g}" if name in self.stds else "")
            for name, label in _LABELS.items()
            if (value := getattr(self, name)) is not None
        ]
        notes = [self.reading, *self.evidence]
        if count := len(self.significant):
            listed = ", ".join(map(format_frequency, self.significant[:6]))
            notes.append(f"Above the shot noise: {listed}{', …' * (count > 6)}.")
        if self.fixed:
            free = ", ".join(self.spectrum.parameter_names)
            notes.append(f"This is a slice over {free}, with {len(self.fixed)} parameters fixed.")
        if self.folding:
            notes.append(self.folding._verdict())
        return Table("Noise report", [("figure", "value", "error"), *rows], notes)


def noise_report(
    spectrum: Spectrum, support: Support | ArrayLike, *, ideal: Spectrum | None = None
) -> NoiseReport:
    """Judge a measured spectrum against the frequencies that its circuit allows.

    Args:
        spectrum: Of a grid that resolves frequencies off the support, or of a fit, whose residuals
            count as noise. Error bars and a reading need its ``stds``, which come with ``shots``,
            counts or a fit.
        support: From :func:`frequency_support`, or an array of frequencies. The bounds of an
            array are its largest frequencies.
        ideal: The noiseless spectrum, without which contraction cannot be seen.

    Warns:
        SpectralWarning: If the spectrum is of a grid that cannot hold the support's frequencies.

    >>> angles = 2 * np.pi * np.arange(5) / 5
    >>> spectrum = Spectrum.from_grid(0.8 * np.cos(angles) + 0.1, shots=10_000)
    >>> report = noise_report(spectrum, [1])
    >>> round(report.snr, 6), report.significant.tolist(), report.kinds
    (32.0, [[0.0]], ('non-unital', 'coherent'))
    """
    support = as_support(support, spectrum._width)
    if spectrum._grid and (message := spectrum._grid.mismatch(support)):
        warnings.warn(message, SpectralWarning, stacklevel=2)
        reading = Interpretation(
            (), "The grid does not suit the support, so nothing can be read.", (message,)
        )
    elif spectrum.stds is None:
        reading = Interpretation(
            (), "The data has no error bars, so nothing can be read from it.", ()
        )
    else:
        inside, beyond = regions(spectrum.frequencies, support)
        expected = None
        if ideal is not None:
            index = locate(spectrum.frequencies, ideal.frequencies)
            expected = np.append(ideal.coefficients, 0)[None, index]
        measured, stds = spectrum.coefficients[None], spectrum.stds[None]
        seen = Observation(
            measured, stds, inside[None], beyond, spectrum.frequencies, expected, KNOWN
        )
        reading = read(seen)
        if spectrum._fit:
            reading = _with_residuals(reading, spectrum._fit.residuals, spectrum.coefficients)
    return assemble(spectrum, support, ideal, reading, KNOWN)


def _with_residuals(
    reading: Interpretation, residuals: Residuals, coefficients: Array
) -> Interpretation:
    """Add what a fit's residuals show."""
    verdict, power = reading.verdict, f"The residuals hold a power of {residuals.power:.2g}"
    if residuals.spare < 1:
        finding = "The fit passes through every point, so its residuals can show no noise."
    elif residuals.expected is None:
        finding = f"{power}. The values had no stds, so all of it is taken for shot noise."
    elif scipy.stats.chi2.sf(residuals.chi_square, residuals.spare) > FALSE_ALARM:
        finding = f"{power}, which the values' stds explain."
    else:
        finding = f"{power}, where the values' stds explain {residuals.expected:.2g}."
        if not reading.kinds:
            verdict = "The residuals stand above the shot noise. Fit more frequencies to see why."
    evidence = [*reading.evidence, finding]
    if np.sum(np.abs(coefficients) ** 2) > 2 * residuals.fitted:
        evidence.append(
            "Power is a mean over whole periods, which the points do not cover. At the points the "
            f"fit has a power of {residuals.fitted:.2g}."
        )
    return Interpretation(reading.kinds, verdict, tuple(evidence))


def regions(frequencies: Array, support: Support) -> tuple[Array, Array]:
    """Which frequencies are on the support, and which beyond its bounds."""
    beyond = np.any(np.abs(frequencies) > support._bounds + LOOKUP_TOLERANCE, axis=1)
    return support._contains(frequencies), beyond


def assemble(
    spectrum: Spectrum,
    support: Support,
    ideal: Spectrum | None,
    reading: Interpretation,
    dof: float,
) -> NoiseReport:
    inside, beyond = regions(spectrum.frequencies, support)
    residuals = spectrum._fit.residuals if spectrum._fit else Residuals()
    figures = _figures(spectrum.coefficients, residuals.power, inside, beyond)
    errors, shot_noise, significant = {}, None, np.zeros(len(inside), dtype=bool)
    if spectrum.stds is not None:
        spare = max(residuals.spare, 1)
        left = residuals.power * generator("residuals").chisquare(spare, _BOOTSTRAP) / spare
        redrawn = _figures(spectrum.coefficients + _noise(spectrum), left, inside, beyond)
        errors = {name: _spread(values) for name, values in redrawn.items()}
        shot_noise = float(np.sum(spectrum.stds[~inside] ** 2))
        shot_noise += residuals.power if residuals.expected is None else residuals.expected
        if spectrum._fit:
            errors["noise_residual"] = _spread(left)
        power = scores(spectrum.coefficients, spectrum.stds)
        significant[~inside] = outliers(power[~inside], dof, false_alarm=0.05)
    order = np.argsort(-np.abs(spectrum.coefficients[significant]), kind="stable")
    return NoiseReport(
        signal_power=float(figures["signal_power"]),
        noise_power=float(figures["noise_power"]),
        noise_within=float(figures["noise_within"]),
        noise_beyond=float(figures["noise_beyond"]),
        noise_residual=residuals.power if spectrum._fit else None,
        total_power=float(figures["total_power"]),
        snr=float(figures["snr"]),
        shot_noise_power=shot_noise,
        stds=errors,
        significant=spectrum.frequencies[significant][order],
        kinds=reading.kinds,
        reading=reading.verdict,
        evidence=reading.evidence,
        spectrum=spectrum,
        support=support,
        ideal=ideal,
    )


def _figures(
    coefficients: Array, residual: Array | float, inside: Array, beyond: Array
) -> dict[str, Array]:
    power = np.abs(coefficients) ** 2
    signal, noise = power @ inside, power @ ~inside + residual
    return {
        "signal_power": signal,
        "noise_power": noise,
        "noise_within": power @ (~inside & ~beyond),
        "noise_beyond": power @ (~inside & beyond),
        "total_power": signal + noise,
        "snr": np.divide(signal, noise, out=np.full(np.shape(noise), np.inf), where=noise > 0),
    }


def _noise(spectrum: Spectrum) -> Array:
    """Draws of the shot-noise lemma's Gaussian errors, conjugate at ±ω as the data's are."""
    real, imaginary = generator("bootstrap").normal(size=(2, _BOOTSTRAP, len(spectrum.frequencies)))
    draws = real + 1j * imaginary
    mirror = locate(-spectrum.frequencies, spectrum.frequencies)
    return (draws + draws[:, mirror].conj()) / 2 * np.asarray(spectrum.stds)


def _spread(values: Array) -> float:
    return float(values.std()) if np.isfinite(values).all() else 0.0
