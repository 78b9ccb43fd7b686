"""Sets of frequencies, listed or bounded parameter by parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array
from qiskit_spectral._display import Table, Tabular
from qiskit_spectral._errors import SpectralError, finite_array
from qiskit_spectral.fourier._basis import Basis, wave_basis
from qiskit_spectral.fourier._frequencies import (
    LOOKUP_TOLERANCE,
    as_points,
    distinct,
    fundamental,
    locate,
)

MAX_LISTED_NUMBERS = 20_000_000


@dataclass(frozen=True, eq=False)
class Box:
    """Every combination of one frequency per parameter.

    ``axes`` lists the frequencies of each parameter that has any but zero. None stands for too
    many to list, and admits anything up to that parameter's entry in ``limits``.
    """

    limits: Array
    axes: Mapping[int, Array | None]

    @property
    def size(self) -> float:
        sizes = (math.inf if axis is None else float(len(axis)) for axis in self.axes.values())
        return math.prod(sizes)

    @cached_property
    def frequencies(self) -> Array:
        width = len(self.limits)
        if self.size * width > MAX_LISTED_NUMBERS:
            raise SpectralError(
                f"The support has too many frequencies to list ({self.size:.3g}). Use "
                "`max_frequencies` or `in`, or fix some parameters."
            )
        listed = np.zeros((int(self.size), width))
        index = np.arange(len(listed))
        for parameter, axis in self.axes.items():
            assert axis is not None
            index, position = np.divmod(index, len(axis))
            listed[:, parameter] = axis[position]
        return listed

    def contains(self, frequencies: Array) -> Array:
        inside = np.all(np.abs(frequencies) <= self.limits + LOOKUP_TOLERANCE, axis=1)
        for parameter, axis in self.axes.items():
            if axis is not None:
                inside &= locate(frequencies[:, [parameter]], axis[:, None]) >= 0
        return inside


class Support(Tabular):
    """The frequencies that an expectation value can hold, from :func:`frequency_support`.

    It may hold frequencies that do not occur, and never lacks one that does. ``(1, -3) in
    support`` tests one frequency, however large the support is.
    """

    def __init__(
        self,
        parts: Mapping[str, Basis | Box],
        parameter_names: Sequence[str],
        bounds: Array | None = None,
    ) -> None:
        self._parts = dict(parts)
        self._names = tuple(parameter_names)
        self._bounds = self.max_frequencies if bounds is None else bounds

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameter of each column, in ``circuit.parameters`` order."""
        return self._names

    @property
    def exact(self) -> bool:
        """Whether the exact tier finished for every term."""
        return all(isinstance(part, Basis) for part in self._parts.values())

    @property
    def terms(self) -> dict[str, Support]:
        """The support of each Pauli term, by label."""
        return {
            label: Support({label: part}, self._names, self._bounds)
            for label, part in self._parts.items()
        }

    @cached_property
    def frequencies(self) -> Array:
        """Every frequency, shape ``(K, parameters)``. Refuses a support too large to list."""
        listed = np.zeros((0, len(self._names)))
        for part in self._parts.values():
            listed, _ = distinct(np.concatenate([listed, part.frequencies]))
        listed.flags.writeable = False
        return listed

    @property
    def max_frequencies(self) -> Array:
        """The largest frequency of each parameter."""
        limits = np.zeros(len(self._names))
        for part in self._parts.values():
            reach = part.limits if isinstance(part, Box) else np.abs(part.frequencies)
            limits = np.vstack([limits, reach]).max(axis=0)
        return limits

    @property
    def periods(self) -> Array:
        """The period of each parameter in radians: infinite if it has none, or none is known."""
        periods = np.full(len(self._names), np.inf)
        for parameter in range(len(periods)):
            if (axis := self._axis(parameter)) is not None and (step := fundamental(axis)):
                periods[parameter] = 2 * np.pi / step
        return periods

    @property
    def cosines(self) -> Array:
        """For each frequency, whether cos(ω·θ) can occur."""
        return self._occurs("real")

    @property
    def sines(self) -> Array:
        """For each frequency, whether sin(ω·θ) can occur."""
        return self._occurs("imag") & self.frequencies.any(axis=1)

    def __len__(self) -> int:
        return len(self.frequencies)

    def __contains__(self, frequency: ArrayLike) -> bool:
        return bool(self._contains(as_points(frequency, len(self._names))[0]).all())

    @property
    def _size_at_most(self) -> float:
        parts = self._parts.values()
        return sum(part.size if isinstance(part, Box) else len(part.frequencies) for part in parts)

    def _axis(self, parameter: int) -> Array | None:
        """One parameter's frequencies, with repeats, or None if they are too many to list."""
        axes = [
            part.axes.get(parameter, np.zeros(1))
            if isinstance(part, Box)
            else part.frequencies[:, parameter]
            for part in self._parts.values()
        ]
        listed = [axis for axis in axes if axis is not None]
        return np.concatenate([[], *listed]) if len(listed) == len(axes) else None

    def _with_zero(self) -> Support:
        constant = wave_basis(np.zeros((1, len(self._names))))
        return Support({**self._parts, "": constant}, self._names, self._bounds)

    def _contains(self, frequencies: Array) -> Array:
        inside = np.zeros(len(frequencies), dtype=bool)
        for part in self._parts.values():
            if isinstance(part, Box):
                inside |= part.contains(frequencies)
            else:
                inside |= locate(frequencies, part.frequencies) >= 0
        return inside

    def _occurs(self, component: str) -> Array:
        occurs = np.zeros(len(self), dtype=bool)
        for part in self._parts.values():
            used = part.frequencies
            if isinstance(part, Basis):
                used = used[abs(getattr(part.mixing, component)).sum(axis=1) > 0]
            occurs[locate(used, self.frequencies)] = True
        return occurs

    def _table(self) -> Table:
        at_most = self._size_at_most
        size = f"{len(self):,}" if at_most <= 100_000 else f"up to {at_most:.3g}"
        columns = zip(self._names, self.max_frequencies, self.periods / np.pi, strict=True)
        rows = [
            (name, f"{limit:.6g}", f"{period:.6g}π" if np.isfinite(period) else "none")
            for name, limit, period in columns
        ]
        count = f"{size} frequencies" if math.isfinite(at_most) else "too many frequencies to list"
        title = f"Support: {count} ({'exact' if self.exact else 'bounds'})"
        return Table(title, [("parameter", "max frequency", "period"), *rows])


def as_support(support: Support | ArrayLike, width: int) -> Support:
    """Accept a plain array of frequencies as a support. Each ω brings -ω with it."""
    if isinstance(support, Support):
        if len(support.parameter_names) != width:
            raise SpectralError(
                f"The support has {len(support.parameter_names)} parameters and the data has "
                f"{width}. Take the support from the circuit that was measured."
            )
        return support
    listed = finite_array(support, "frequencies")
    if listed.size == 0 or (listed.ndim == 1 and width == 1):
        listed = listed.reshape(-1, width)
    if listed.shape[-1:] != (width,) or listed.ndim > 2:
        raise SpectralError(
            f"Frequencies need one column per parameter: expected shape (K, {width}), "
            f"got {listed.shape}."
        )
    mirrored, _ = distinct(np.vstack([listed, -listed]))
    return Support({"": wave_basis(mirrored)}, default_names(width))


def default_names(width: int) -> tuple[str, ...]:
    """Names for the parameters of data that came without a circuit."""
    return tuple(f"θ{index + 1}" for index in range(width))
