"""A trigonometric polynomial: made from samples, evaluated, filtered and compared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._display import Table, Tabular, format_frequency
from qiskit_spectral._errors import SpectralError, check_choice, check_positive, finite_array
from qiskit_spectral.fourier import _filters, _transforms
from qiskit_spectral.fourier._counts import parity_statistics
from qiskit_spectral.fourier._frequencies import as_points, distinct, locate, synthesize
from qiskit_spectral.fourier._support import Support, as_support, default_names


class Spectrum(Tabular):
    """The real function f(θ) = Σ c_ω exp(iω·θ), with θ in radians.

    Args:
        frequencies: Shape ``(K, parameters)``, holding -ω with each ω.
        coefficients: The complex c_ω, shape ``(K,)``.
        stds: The standard error of each coefficient, if known.
        parameter_names: Labels for tables and plots.

    >>> angles = 2 * np.pi * np.arange(5) / 5
    >>> spectrum = Spectrum.from_grid(np.cos(angles))
    >>> round(spectrum[1].real, 6), round(float(spectrum(np.pi)), 6)
    (0.5, -1.0)
    """

    def __init__(
        self,
        frequencies: ArrayLike,
        coefficients: ArrayLike,
        *,
        stds: ArrayLike | None = None,
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self.frequencies: Array = finite_array(frequencies, "frequencies")
        self.coefficients: Array = np.array(coefficients, dtype=complex)
        if self.frequencies.ndim != 2 or self.coefficients.shape != self.frequencies.shape[:1]:
            raise SpectralError(
                "Expected frequencies of shape (K, parameters) and coefficients of shape (K,), "
                f"got {self.frequencies.shape} and {self.coefficients.shape}."
            )
        finite_array(np.abs(self.coefficients), "coefficients")
        self.stds: Array | None = None
        if stds is not None:
            self.stds = np.broadcast_to(finite_array(stds, "stds"), self.coefficients.shape)
        self.parameter_names = tuple(parameter_names or default_names(self._width))
        if len(self.parameter_names) != self._width:
            raise SpectralError(f"Expected {self._width} parameter names, got {parameter_names}.")

    @classmethod
    def from_grid(
        cls,
        values: ArrayLike,
        offset: ArrayLike = 0.0,
        shots: ArrayLike | None = None,
        *,
        stds: ArrayLike | None = None,
        period: ArrayLike = 2 * np.pi,
    ) -> Spectrum:
        """Transform values sampled at θ = ``offset`` + ``period`` × k / n along each axis.

        Args:
            values: One array axis per parameter.
            offset: The first angle in radians, for all axes or for each.
            shots: The shots behind each value of a Pauli operator, which give its error.
            stds: The error of each value, for any other observable.
            period: The span of the grid in radians, for all axes or for each.
        """
        frequencies, coefficients, errors = _transforms.from_grid(
            values, offset, period, shots, stds
        )
        return cls(frequencies, coefficients, stds=errors)

    @classmethod
    def from_counts(
        cls,
        counts: Sequence[Any],
        observable: str | Mapping[str, float],
        offset: ArrayLike = 0.0,
        *,
        period: ArrayLike = 2 * np.pi,
    ) -> Spectrum:
        """Like :meth:`from_grid`, from nested lists of count dictionaries.

        ``observable`` is a Pauli label, or a mapping of labels to weights, in Qiskit's order. The
        counts must have been measured in its basis.
        """
        values, stds = parity_statistics(counts, observable)
        return cls.from_grid(values, offset, stds=stds, period=period)

    @classmethod
    def fit(
        cls,
        points: ArrayLike,
        values: ArrayLike,
        support: Support | ArrayLike,
        *,
        stds: ArrayLike | None = None,
    ) -> Spectrum:
        """Fit the frequencies of ``support`` to values at any points, by least squares.

        Values are weighted by their ``stds``. Without those, errors come from the residuals.

        Raises:
            SpectralError: If the points cannot determine the coefficients.
        """
        where, data = finite_array(points, "points"), finite_array(values, "values")
        if where.shape == data.shape:
            where = where[..., None]
        if where.shape[:-1] != data.shape or not data.size:
            raise SpectralError(
                "Expected points of shape (N, parameters) and N > 0 values, got shapes "
                f"{where.shape} and {data.shape}."
            )
        support = as_support(support, where.shape[-1])
        coefficients, errors = _transforms.least_squares(where, data, support.frequencies, stds)
        names = support.parameter_names
        return cls(support.frequencies, coefficients, stds=errors, parameter_names=names)

    def __call__(self, points: ArrayLike) -> Array:
        """The values at points of shape ``(..., parameters)``."""
        flat, shape = as_points(points, self._width)
        return synthesize(flat, self.frequencies, self.coefficients).reshape(shape)

    def __getitem__(self, frequency: ArrayLike) -> complex:
        """The coefficient of one frequency, which is zero if the spectrum lacks it."""
        (index,) = locate(as_points(frequency, self._width)[0], self.frequencies)
        return complex(self.coefficients[index]) if index >= 0 else 0j

    # Indexing is by frequency and never runs out, so Python must not iterate by it.
    __iter__ = None

    def gradient(self, points: ArrayLike) -> Array:
        """The exact derivatives at points, shape ``(..., parameters)``."""
        flat, shape = as_points(points, self._width)
        slopes = 1j * self.frequencies * self.coefficients[:, None]
        return synthesize(flat, self.frequencies, slopes).reshape(*shape, self._width)

    def band_pass(self, support: Support | ArrayLike) -> Spectrum:
        """Drop every frequency outside ``support``."""
        kept = as_support(support, self._width)._contains(self.frequencies)
        return self._keeping(kept, self.coefficients)

    def threshold(
        self,
        rule: Literal["universal", "median_magnitude", "median_power"] | float = "universal",
        *,
        factor: float = 1.0,
        mode: Literal["hard", "soft"] = "hard",
    ) -> Spectrum:
        """Drop the coefficients whose magnitude does not exceed a level.

        With B for ``factor`` and N coefficients, the rules keep:

        - ``"universal"``: ``|c| > B σ √(2 ln N)``, with σ from ``stds`` or else from the median.
        - ``"median_magnitude"``: ``|c| > B median |c|``, as the paper prints it.
        - ``"median_power"``: ``|c|² > B median |c|²``, which made the paper's figures.
        - a number: ``|c| > B × rule``.

        ``mode="soft"`` also takes the level off the magnitudes that remain.
        """
        check_choice("mode", mode, ("hard", "soft"))
        check_positive("factor", factor)
        magnitudes = np.abs(self.coefficients)
        level = _filters.threshold_level(magnitudes, self.stds, rule, factor)
        kept = magnitudes > level
        shrink = 1 - level / np.where(kept, magnitudes, 1) if mode == "soft" else 1
        return self._keeping(kept, self.coefficients * shrink)

    def round(self, circuit: object = None, observable: object = None) -> Spectrum:
        """Round each product of cosines and sines to 0 or ±1, and drop higher frequencies.

        This recovers the ideal function while no coefficient is off by ½, provided that every
        parameter turns one Pauli rotation, all else is Clifford, and the observable is one Pauli
        operator. Pass ``circuit`` and ``observable`` to have these conditions checked.

        Raises:
            SpectralError: If the circuit or the observable does not meet them.
        """
        if circuit is not None or observable is not None:
            # The one import that points up: this layer cannot read circuits.
            from qiskit_spectral.analysis._rounding import check_roundable

            check_roundable(circuit, observable)
        frequencies, coefficients = _filters.rounded(self.frequencies, self.coefficients)
        return Spectrum(frequencies, coefficients, parameter_names=self.parameter_names)

    def distance(self, other: Spectrum) -> float:
        """The Euclidean distance between coefficients: the RMS difference over a period."""
        ours, theirs = self._aligned(other)
        return float(np.linalg.norm(ours - theirs))

    def cosine_similarity(self, other: Spectrum) -> float:
        """The cosine of the angle between coefficients, which ignores scale. 0 if one vanishes."""
        ours, theirs = self._aligned(other)
        norms = np.linalg.norm(ours) * np.linalg.norm(theirs)
        return float(np.vdot(ours, theirs).real / norms) if norms else 0.0

    @property
    def _width(self) -> int:
        return int(self.frequencies.shape[1])

    def _keeping(self, kept: Array, coefficients: Array) -> Spectrum:
        return Spectrum(
            self.frequencies[kept],
            coefficients[kept],
            stds=None if self.stds is None else self.stds[kept],
            parameter_names=self.parameter_names,
        )

    def _aligned(self, other: Spectrum) -> Array:
        if other._width != self._width:
            raise SpectralError(
                f"Spectra of {self._width} and {other._width} parameters cannot be compared."
            )
        union, index = distinct(np.vstack([self.frequencies, other.frequencies]))
        owner = np.repeat([0, 1], [len(self.frequencies), len(other.frequencies)])
        aligned = np.zeros((2, len(union)), dtype=complex)
        np.add.at(aligned, (owner, index), np.concatenate([self.coefficients, other.coefficients]))
        return aligned

    def _table(self) -> Table:
        rows = [
            (format_frequency(self.frequencies[index]), f"{self.coefficients[index]:.4f}")
            for index in np.argsort(-np.abs(self.coefficients), kind="stable")
        ]
        header = (f"({', '.join(self.parameter_names)})", "coefficient")
        return Table(f"Spectrum: {len(rows):,} frequencies", [header, *rows])
