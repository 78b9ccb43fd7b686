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
        functions = _matters(full.coordinates(coefficients))
        used = np.diff(full.mixing[:, functions].indptr) > 0
        if products := _Products.of(frequencies[used]):
            needed = _matters(products.coordinates(coefficients[used]))
            if len(needed) <= len(functions):
                return products.basis(needed)
        return full.subset(functions)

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
    indices = np.arange(len(frequencies))
    is_sorted = np.abs(frequencies + frequencies[::-1]).max(initial=0) <= TOLERANCE
    mirror = indices[::-1] if is_sorted else locate(-frequencies, frequencies)
    return Basis(frequencies, _butterfly(mirror, np.sign(indices - mirror)))


def product_basis(frequencies: Array) -> Basis | None:
    """Products of one cosine or sine per parameter, if every sign pattern of each ω is present.

    The function at ω has the cosine where ω is positive and the sine where it is negative.
    """
    products = _Products.of(frequencies)
    return products.basis(np.arange(len(frequencies))) if products else None


@dataclass(frozen=True, eq=False)
class _Products:
    """Frequencies that differ only in k signs form a block, which a Hadamard matrix of 2^k mixes.

    Attributes:
        bits: Shape ``(K, d)``: the bit of ``codes`` that each sign has, or 0 if it has none.
        codes: The negative signs of each frequency, which is its place in its block.
        starts: Where the block of each frequency starts in ``members``.
        members: The frequencies' indices, block by block.
    """

    frequencies: Array
    bits: Array
    codes: Array
    starts: Array
    members: Array

    @classmethod
    def of(cls, frequencies: Array) -> _Products | None:
        if frequencies.size == 0:
            return None
        patterns, block = distinct(np.abs(frequencies))
        sizes = 2.0 ** np.count_nonzero(patterns > TOLERANCE, axis=1)
        if sizes.sum() != len(frequencies):
            return None
        signed = np.abs(frequencies) > TOLERANCE
        bits = signed * (1 << np.cumsum(signed, axis=1) >> 1)
        codes = np.sum(bits * (frequencies < 0), axis=1)
        starts = (np.cumsum(sizes) - sizes).astype(int)[block]
        return cls(frequencies, bits, codes, starts, np.argsort(starts + codes))

    def coordinates(self, coefficients: Array) -> Array:
        """As ``Basis.coordinates``, by a fast transform."""
        for bit in self.bits.T[self.bits.any(axis=0)]:
            mirrored = coefficients[self.members[self.starts + (self.codes ^ bit)]]
            mixed = 0.5**0.5 * (mirrored + np.where(self.codes & bit, -coefficients, coefficients))
            coefficients = np.where(bit, mixed, coefficients)
        return (1j ** np.bitwise_count(self.codes) * coefficients).real

    def basis(self, functions: Array) -> Basis:
        sizes = self.bits[functions].sum(axis=1) + 1
        columns = np.repeat(np.arange(len(functions)), sizes)
        places = np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[columns]
        sines = self.codes[functions]
        entries = ((-1j) ** np.bitwise_count(sines) / np.sqrt(sizes))[columns]
        entries[np.bitwise_count(sines[columns] & places) % 2 == 1] *= -1
        rows = self.members[self.starts[functions][columns] + places]
        shape = len(self.frequencies), len(functions)
        mixing = scipy.sparse.csr_array((entries, (rows, columns)), shape=shape)
        used = np.diff(mixing.indptr) > 0
        return Basis(self.frequencies[used], mixing[used])


def _butterfly(mirror: Array, side: Array) -> Any:
    """The unitary whose column is a cosine where ``side`` is positive and a sine where negative."""
    indices = np.arange(len(mirror))
    cases = [side > 0, side < 0]
    diagonal = np.select(cases, [0.5**0.5, 1j * 0.5**0.5], 0.5)
    entries = np.concatenate([diagonal, diagonal.conj()])
    where = (np.concatenate([indices, mirror]), np.concatenate([indices, indices]))
    return scipy.sparse.csr_array((entries, where), shape=(len(indices), len(indices)))


def _matters(coordinates: Array) -> Array:
    order = np.argsort(np.abs(coordinates))
    return np.sort(order[np.cumsum(np.abs(coordinates[order])) > NEGLIGIBLE])
