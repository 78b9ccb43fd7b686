"""Real orthonormal functions over a set of frequencies, in which fits are made."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest
from qiskit_spectral.fourier._frequencies import TOLERANCE, distinct, locate, waves

# What a support may leave out in all: the rounding error of paths that cancel.
NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False)
class Basis:
    """Function ``m`` is Σ_k ``mixing[k, m]`` exp(i ``frequencies[k]``·θ), and is real."""

    frequencies: Array
    mixing: Any  # a SciPy sparse array

    @classmethod
    def spanning(cls, frequencies: Array) -> Basis:
        """Every real function of these frequencies, which must hold -ω with each ω."""
        return product_basis(frequencies) or wave_basis(frequencies)

    @classmethod
    def holding(cls, frequencies: Array, coefficients: Array) -> Basis:
        """The fewest cosines and sines that hold this polynomial. Its coefficients are dropped."""
        full = wave_basis(frequencies)
        smallest = full.subset(_matters(full.coordinates(coefficients)))
        if products := product_basis(smallest.frequencies):
            kept = coefficients[locate(smallest.frequencies, frequencies, TOLERANCE)]
            products = products.subset(_matters(products.coordinates(kept)))
            if products.size <= smallest.size:
                return products
        return smallest

    @property
    def size(self) -> int:
        return int(self.mixing.shape[1])

    @cached_property
    def key(self) -> str:
        """Equal for equal bases, so that terms can share one factorisation."""
        entries = self.mixing.tocoo()
        return digest(self.frequencies, entries.row, entries.col, entries.data)

    def __call__(self, points: Array) -> Array:
        """The design matrix, shape ``(N, size)``."""
        return np.ascontiguousarray((waves(points, self.frequencies) @ self.mixing).real)

    def coordinates(self, coefficients: Array) -> Array:
        """The weight of each function in the polynomial with these complex coefficients."""
        return (self.mixing.conj().T @ coefficients).real

    def subset(self, functions: Array) -> Basis:
        """These functions alone, without the frequencies that they do not use."""
        mixing = self.mixing.tocsc()[:, functions].tocsr()
        used = np.diff(mixing.indptr) > 0
        return Basis(self.frequencies[used], mixing[used])

    def orthonormal_on(self, points: Array) -> Basis:
        """The combinations that differ on the region that ``points`` fill.

        On part of a period many frequencies look alike, so far fewer functions are needed.
        """
        _, singular, right = np.linalg.svd(self(points) / len(points) ** 0.5, full_matrices=False)
        kept = singular > NEGLIGIBLE * singular[0]
        mixing = self.mixing @ (right[kept].T / singular[kept])
        return Basis(self.frequencies, scipy.sparse.csr_array(mixing))


def wave_basis(frequencies: Array) -> Basis:
    """√2 cos(ω·θ) and √2 sin(ω·θ) for each pair ±ω, and the constant."""
    mirror = locate(-frequencies, frequencies)
    own = np.arange(len(frequencies))
    return Basis(frequencies, _butterfly(mirror, np.sign(own - mirror)))


def product_basis(frequencies: Array) -> Basis | None:
    """Products of one cosine or sine per parameter, if every sign pattern of each ω is present.

    The function at ω has the cosine where ω is positive and the sine where it is negative.
    """
    if frequencies.size == 0:
        return None
    signs = np.where(np.abs(frequencies) > TOLERANCE, np.sign(frequencies), 0)
    patterns, _ = distinct(np.abs(frequencies))
    if np.sum(2.0 ** np.count_nonzero(patterns > TOLERANCE, axis=1)) != len(frequencies):
        return None
    mixing = scipy.sparse.eye_array(len(frequencies), dtype=complex, format="csr")
    for axis in np.flatnonzero(signs.any(axis=0)):
        reflected = frequencies.copy()
        reflected[:, axis] *= -1
        mixing = mixing @ _butterfly(locate(reflected, frequencies), signs[:, axis])
    return Basis(frequencies, mixing)


def _butterfly(mirror: Array, side: Array) -> Any:
    """The unitary whose column is a cosine where ``side`` is positive and a sine where negative."""
    own = np.arange(len(mirror))
    cases = [side > 0, side < 0]
    on_own = np.select(cases, [0.5**0.5, 1j * 0.5**0.5], 0.5)
    entries = np.concatenate([on_own, on_own.conj()])
    where = (np.concatenate([own, mirror]), np.concatenate([own, own]))
    return scipy.sparse.csr_array((entries, where), shape=(len(own), len(own)))


def _matters(coordinates: Array) -> Array:
    order = np.argsort(np.abs(coordinates))
    return np.sort(order[np.cumsum(np.abs(coordinates[order])) > NEGLIGIBLE])
