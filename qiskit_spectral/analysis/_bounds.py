"""The bounds tier: frequencies parameter by parameter, at a cost that is always small."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.analysis._cones import Cone, Rotations
from qiskit_spectral.circuits._paulis import Pauli, set_bits
from qiskit_spectral.fourier._frequencies import TOLERANCE
from qiskit_spectral.fourier._support import Box

MAX_AXIS = 2048
MAX_BLOCK_RANK = 10

# Commuting rotations that share a parameter: each one's generator and slope.
_Block = tuple[tuple[Pauli, float], ...]


def bounding_box(rotations: Rotations, cone: Cone) -> Box:
    """Theorem 1 of the paper, on the rotations of a cone."""
    slopes = rotations.template.slopes
    starts, columns, values = slopes.indptr.tolist(), slopes.indices.tolist(), slopes.data.tolist()
    by_parameter = defaultdict(list)
    certain, hidden = rotations.anticommuting(cone.term), 0
    for index in set_bits(cone.mask):
        hidden |= rotations.earlier[index]
        row = rotations.order[index]
        for entry in range(starts[row], starts[row + 1]):
            by_parameter[columns[entry]].append((index, values[entry]))
    certain &= ~hidden

    limits, axes = np.zeros(slopes.shape[1]), {}
    for parameter, members in sorted(by_parameter.items()):
        axis: Array | None = np.zeros(1)
        for block in _commuting_blocks(rotations, cone.mask, members[::-1]):
            frequencies, limit = _block_frequencies(
                tuple((rotations.generators[index], slope) for index, slope in block),
                tuple(bool(certain >> index & 1) for index, _ in block),
            )
            axis = _sums(axis, frequencies)
            limits[parameter] += limit
        axes[parameter] = axis
    return Box(limits, axes)


def _commuting_blocks(
    rotations: Rotations, mask: int, members: Sequence[tuple[int, float]]
) -> Iterator[list[tuple[int, float]]]:
    """Runs of rotations that can all be moved back to the first of the run."""
    block: list[tuple[int, float]] = []
    for index, slope in members:
        if block and (rotations.earlier[index] & mask) >> block[0][0]:
            yield block
            block = []
        block.append((index, slope))
    yield block


@lru_cache(maxsize=1024)
def _block_frequencies(block: _Block, certain: tuple[bool, ...]) -> tuple[Array | None, float]:
    """The frequencies of a block, if they can be listed, and the largest.

    A rotation is ``certain`` if every path anticommutes with it, so that it never contributes 0.
    """
    sums: Array | None = np.zeros(1)
    for (_, slope), always in zip(block, certain, strict=True):
        sums = _sums(sums, np.array([-slope, slope] if always else [-slope, 0, slope]))
    eigenvalues = _eigenvalues(block) if len(block) > 1 else None
    differences = None if eigenvalues is None else _sums(eigenvalues, -eigenvalues)
    if differences is None:
        return sums, sum(abs(slope) for _, slope in block)
    if sums is not None:
        slack = TOLERANCE * max(1, sums[-1])
        above = np.minimum(np.searchsorted(sums, differences - slack), len(sums) - 1)
        differences = differences[np.abs(sums[above] - differences) <= slack]
    return differences, float(differences.max(initial=0))


def _eigenvalues(block: _Block) -> Array | None:
    """The eigenvalues of Σ slope × generator / 2, unless the block has too many."""
    independent: list[Pauli] = []
    expansions = []
    for generator, slope in block:
        factors = 0
        for position, other in enumerate(independent):
            if (generator.x ^ other.x, generator.z ^ other.z) < (generator.x, generator.z):
                generator, factors = generator.times(other), factors | 1 << position
        if generator.x or generator.z:
            if len(independent) == MAX_BLOCK_RANK:
                return None
            factors |= 1 << len(independent)
            independent.append(generator)
        else:
            slope *= generator.sign
        expansions.append((factors, slope / 2))
    masks, weights = zip(*expansions, strict=True)
    parities = np.bitwise_count(np.arange(1 << len(independent))[:, None] & np.array(masks)) & 1
    return _sums(np.zeros(1), np.where(parities, -1, 1) @ np.array(weights))


def _sums(left: Array | None, right: Array | None) -> Array | None:
    """Every distinct sum of one number from each, sorted, or None if there are too many."""
    if left is None or right is None or len(left) * len(right) > 64 * MAX_AXIS:
        return None
    sums = np.sort(np.add.outer(left, right), axis=None)
    sums = np.concatenate([sums[:1], sums[1:][sums[1:] - sums[:-1] > TOLERANCE]])
    return np.where(np.abs(sums) > TOLERANCE, sums, 0.0) if len(sums) <= MAX_AXIS else None
