"""The exact tier: the frequencies that remain once all paths are summed."""

import cmath
import math
from collections import defaultdict

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._cones import Cone, Rotations
from qiskit_spectral.analysis._graph import PathGraph, TooMuchWork, Work
from qiskit_spectral.analysis._modes import branch_amplitudes
from qiskit_spectral.circuits._paulis import set_bits
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.fourier._frequencies import as_fraction, distinct

MAX_FREQUENCIES = 20_000
_CANCELLED = 1e-13
_STAY, _TURN = branch_amplitudes(1)

# The coefficient of each frequency, with the frequency packed into one integer.
_Polynomial = dict[int, complex]


def exact_basis(rotations: Rotations, cone: Cone, work: Work) -> Basis:
    """The cosines and sines that occur in a term. Their coefficients do not leave this function.

    Raises:
        TooMuchWork: If ``work`` runs out first.
    """
    graph = PathGraph(rotations, cone, work)
    packing = _Packing(rotations, cone)
    offsets = rotations.template.offsets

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

    polynomial = graph.fold({0: 1 + 0j}, combine) or {}
    work.spend(len(polynomial) * rotations.template.slopes.shape[1])
    listed = packing.unpack(list(polynomial))
    # Rounding may have cancelled ω and left a trace of -ω.
    frequencies, index = distinct(np.vstack([listed, -listed]))
    coefficients = np.zeros(len(frequencies), dtype=complex)
    np.add.at(coefficients, index[: len(listed)], list(polynomial.values()))
    return Basis.holding(frequencies, coefficients)


class _Packing:
    """Frequency vectors as integers, one digit per parameter, so that adding them is exact."""

    def __init__(self, rotations: Rotations, cone: Cone) -> None:
        slopes = rotations.template.slopes
        self._width = slopes.shape[1]
        by_parameter = defaultdict(list)
        for index in set_bits(cone.mask):
            row = int(rotations.order[index])
            for entry in range(slopes.indptr[row], slopes.indptr[row + 1]):
                by_parameter[slopes.indices[entry]].append((row, as_fraction(slopes.data[entry])))

        self.shifts: dict[int, int] = defaultdict(int)
        self._digits = []
        place = 1
        for parameter, members in by_parameter.items():
            unit = math.lcm(*(slope.denominator for _, slope in members))
            reach = sum(abs(int(slope * unit)) for _, slope in members)
            for row, slope in members:
                self.shifts[row] += int(slope * unit) * place
            self._digits.append((parameter, unit, reach))
            place *= 2 * reach + 1

    def unpack(self, keys: list[int]) -> Array:
        frequencies = np.zeros((len(keys), self._width))
        rest = np.array(keys, dtype=object)
        for parameter, unit, reach in self._digits:
            rest = rest + reach
            frequencies[:, parameter] = (rest % (2 * reach + 1) - reach) / unit
            rest = rest // (2 * reach + 1)
        return frequencies
