"""A trigonometric polynomial: made from samples, evaluated, filtered and compared."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._display import Table, Tabular, format_frequency
from qiskit_spectral._errors import (
    SpectralError,
    SpectralWarning,
    check_choice,
    check_positive,
    finite_array,
)
from qiskit_spectral.fourier import _filters, _fits, _transforms
from qiskit_spectral.fourier._counts import parity_statistics
from qiskit_spectral.fourier._coverage import Grid, seam_warning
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

    # How the values were taken, if the spectrum came from values.
    _grid: Grid | None = None
    _fit: _fits.Fit | None = None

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

        Warns:
            SpectralWarning: If the values do not join up at the ends of an axis. The grid must
                cover a whole period; :meth:`fit` takes any points.
        """
        frequencies, coefficients, errors = _transforms.from_grid(
            values, offset, period, shots, stds
        )
        grid = np.asarray(values, dtype=float)
        if message := seam_warning(grid):
            warnings.warn(message, SpectralWarning, stacklevel=2)
        spectrum = cls(frequencies, coefficients, stds=errors)
        spectrum._grid = Grid(grid.shape, np.full(grid.ndim, period, dtype=float))
        return spectrum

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
        prior: Literal["decay"] | None = None,
    ) -> Spectrum:
        """Fit the frequencies of ``support`` to values at any points.

        Args:
            points: Shape ``(..., parameters)``.
            values: One for each point.
            support: From :func:`frequency_support`, or an array of frequencies.
            stds: The error of each value. Without them, errors come from the residuals.
            prior: None fits by least squares. ``"decay"`` expects coefficients to fall with
                frequency, at a rate learnt from the values. It takes fewer points than
                coefficients, and a support too large to list.

        Raises:
            SpectralError: If, without a prior, the points cannot determine the coefficients.

        >>> times = np.linspace(0, 2, 30)
        >>> spectrum = Spectrum.fit(times, np.cos(3 * times), range(100), prior="decay")
        >>> round(float(spectrum(np.pi / 3)), 3)
        -1.0
        """
        check_choice("prior", prior, (None, "decay"))
        where, data = finite_array(points, "points"), finite_array(values, "values")
        if where.shape == data.shape:
            where = where[..., None]
        if where.shape[:-1] != data.shape or not data.size:
            raise SpectralError(
                "Expected points of shape (N, parameters) and N > 0 values, got shapes "
                f"{where.shape} and {data.shape}."
            )
        support = as_support(support, where.shape[-1])
        errors = None
        if stds is not None:
            errors = _transforms.broadcast(stds, data.shape, "stds", positive=True).ravel()
        method = _fits.least_squares if prior is None else _fits.with_decay
        fit = method(where.reshape(data.size, -1), data.ravel(), errors, support)
        names = support.parameter_names
        if isinstance(fit, _fits.BoxFit):
            return _UnlistedSpectrum(fit, names)
        spectrum = cls(
            fit.basis.frequencies, fit.coefficients, stds=fit.stds, parameter_names=names
        )
        spectrum._fit = fit
        return spectrum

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

    def std(self, points: ArrayLike) -> Array:
        """The standard error of the values at points.

        A fit knows how its coefficients' errors are correlated, so its error grows away from the
        data. Any other spectrum takes them to be independent, as they are on a grid.
        """
        flat, shape = as_points(points, self._width)
        if self.stds is None:
            raise SpectralError("This spectrum has no error bars. Make it with shots or stds.")
        if self._fit is None:
            return np.full(shape, np.linalg.norm(self.stds))
        return self._fit.std(flat).reshape(shape)

    def band_pass(self, support: Support | ArrayLike) -> Spectrum:
        """Drop every frequency outside ``support``.

        Warns:
            SpectralWarning: If the spectrum is of a grid that cannot hold those frequencies.
        """
        support = as_support(support, self._width)
        if self._grid and (message := self._grid.mismatch(support)):
            warnings.warn(message, SpectralWarning, stacklevel=2)
        return self._keeping(support._contains(self.frequencies), self.coefficients)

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
        spectrum = Spectrum(
            self.frequencies[kept],
            coefficients[kept],
            stds=None if self.stds is None else self.stds[kept],
            parameter_names=self.parameter_names,
        )
        spectrum._grid = self._grid
        return spectrum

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


class _UnlistedSpectrum(Spectrum):
    """A fit with too many frequencies to list. It gives values, errors and single coefficients."""

    _fit: _fits.BoxFit

    def __init__(self, fit: _fits.BoxFit, parameter_names: tuple[str, ...]) -> None:
        self._fit, self.parameter_names = fit, parameter_names

    def __getattr__(self, name: str) -> NoReturn:
        if name not in ("frequencies", "coefficients", "stds"):
            raise AttributeError(f"'Spectrum' object has no attribute {name!r}")
        raise SpectralError(
            f"This fit has too many frequencies to list their {name}. Use spectrum(points), "
            "spectrum.std(points), spectrum.gradient(points) or spectrum[frequency]."
        )

    def __call__(self, points: ArrayLike) -> Array:
        flat, shape = as_points(points, self._width)
        return self._fit.mean(flat).reshape(shape)

    def __getitem__(self, frequency: ArrayLike) -> complex:
        return self._fit.coefficient(as_points(frequency, self._width)[0][0])

    def gradient(self, points: ArrayLike) -> Array:
        flat, shape = as_points(points, self._width)
        surface = self._fit.model.surface()
        return np.reshape([surface(point)[1] for point in flat], (*shape, self._width))

    def std(self, points: ArrayLike) -> Array:
        flat, shape = as_points(points, self._width)
        return self._fit.std(flat).reshape(shape)

    @property
    def _width(self) -> int:
        return len(self.parameter_names)

    def _table(self) -> Table:
        rows = [("parameters", "points"), (str(self._width), f"{len(self._fit.model.values):,}")]
        return Table("Spectrum: a fit with too many frequencies to list", rows)
