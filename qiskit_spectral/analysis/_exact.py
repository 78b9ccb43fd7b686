"""The exact tier: the frequencies that remain once all paths are summed."""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from functools import cache, partial

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._hashing import digest
from qiskit_spectral.analysis._cones import Cone, Rotations
from qiskit_spectral.analysis._graph import PathGraph, TooMuchWork, Work
from qiskit_spectral.analysis._modes import branch_amplitudes
from qiskit_spectral.circuits._paulis import set_bits
from qiskit_spectral.fourier._basis import Basis, wave_basis
from qiskit_spectral.fourier._frequencies import as_fraction, distinct

MAX_FREQUENCIES = 20_000
_CANCELLED = 1e-13
# Coefficients that agree this far differ by less than a support may leave out.
_SAME_DIGITS = 15
# What NumPy and SciPy take for the smallest basis.
_STEPS_PER_BASIS = 3000
_STAY, _TURN = branch_amplitudes(1)

# The coefficient of each frequency, with the frequency packed into one integer.
_Polynomial = dict[int, complex]


class ExactTier:
    """Finds the cosines and sines that occur in terms. Their coefficients do not leave it.

    Terms of one cone share its packing, and terms that are equal by symmetry share their basis.
    """

    def __init__(self, rotations: Rotations) -> None:
        self._rotations = rotations
        self._packing = cache(partial(_Packing, rotations))
        self._bases: dict[str, Basis] = {}
        self.nothing = wave_basis(np.zeros((0, rotations.template.slopes.shape[1])))

    def basis(self, cone: Cone, work: Work) -> Basis:
        """Raises ``TooMuchWork`` if ``work`` runs out first."""
        graph, packing = PathGraph(self._rotations, cone, work), self._packing(cone.mask)
        polynomial = _sum_of_paths(graph, packing, self._rotations.template.offsets, work)
        keys = sorted(polynomial)
        values = np.array([polynomial[key] for key in keys], dtype=complex)
        if (
            name := digest(packing.digits, keys, values.round(_SAME_DIGITS) + 0j)
        ) not in self._bases:
            work.spend(_STEPS_PER_BASIS + len(keys) * self._rotations.template.slopes.shape[1])
            listed = packing.unpack(keys)
            # Rounding may have cancelled ω and left a trace of -ω.
            frequencies, index = distinct(np.vstack([listed, -listed]))
            coefficients = np.zeros(len(frequencies), dtype=complex)
            np.add.at(coefficients, index[: len(listed)], values)
            self._bases[name] = Basis.holding(frequencies, coefficients)
        return self._bases[name]


def _sum_of_paths(graph: PathGraph, packing: _Packing, offsets: Array, work: Work) -> _Polynomial:
    def combine(
        rotation: int, stay: _Polynomial | None, turn: _Polynomial | None, sign: int
    ) -> _Polynomial | None:
        shift, phase = packing.shifts[rotation], cmath.exp(1j * offsets[rotation])
        total: _Polynomial = {}
        for source, up in ((stay, _STAY * phase), (turn, _TURN * sign * phase)):
            if source is None:
                continue
            work.spend(2 * len(source))
            down = up.conjugate()
            for step, factor in ((shift, up), (-shift, down)) if shift else ((0, up + down),):
                for key, value in source.items():
                    key += step
                    value *= factor
                    if abs(merged := total.pop(key, 0) + value) > _CANCELLED * abs(value):
                        total[key] = merged
        if len(total) > MAX_FREQUENCIES:
            raise TooMuchWork
        return total or None

    return graph.fold({0: 1 + 0j}, combine) or {}


class _Packing:
    """Frequency vectors as integers, one digit per parameter, so that adding them is exact."""

    def __init__(self, rotations: Rotations, mask: int) -> None:
        slopes = rotations.template.slopes
        self._width = slopes.shape[1]
        by_parameter = defaultdict(list)
        for index in set_bits(mask):
            row = int(rotations.order[index])
            for entry in range(slopes.indptr[row], slopes.indptr[row + 1]):
                by_parameter[slopes.indices[entry]].append((row, as_fraction(slopes.data[entry])))

        self.shifts: dict[int, int] = defaultdict(int)
        self.digits = []
        place = 1
        for parameter, members in by_parameter.items():
            unit = math.lcm(*(slope.denominator for _, slope in members))
            reach = sum(abs(int(slope * unit)) for _, slope in members)
            for row, slope in members:
                self.shifts[row] += int(slope * unit) * place
            self.digits.append((parameter, unit, reach))
            place *= 2 * reach + 1

    def unpack(self, keys: list[int]) -> Array:
        frequencies = np.zeros((len(keys), self._width))
        rest = np.array(keys, dtype=object)
        for parameter, unit, reach in self.digits:
            rest = rest + reach
            frequencies[:, parameter] = (rest % (2 * reach + 1) - reach) / unit
            rest = rest // (2 * reach + 1)
        return frequencies
