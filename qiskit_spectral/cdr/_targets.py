"""The target rows of all groups as padded arrays, with the trained paths in each cell."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral._hashing import generator
from qiskit_spectral.cdr._draws import COUNT, DRAWS
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._readings import Projection, Reading, Sample, read, shot_variances
from qiskit_spectral.cdr._series import RepeatedRows
from qiskit_spectral.cdr._training import Factors
from qiskit_spectral.cdr._values import Cells


class TargetData(NamedTuple):
    """T terms of up to K cells each. Fields without a shape have one number for each term.

    Attributes:
        spectral: Whether the cells are Fourier coefficients, and not points.
        amplitudes: Shape ``(T, K, P)``: φ of each class of paths.
        outside: Shape ``(T, P, 1 + P)``: the mean product of each φ's part outside the support
            with y, and with each other such part.
        untrained: Shape ``(T, K)``: the summed sizes of the other paths, or a landscape's RMS.
        present: Shape ``(T, K)``: whether a term has that cell.
        peers: Equal for terms that have the same cells.
        unit: Times the summed squares of a term's cells, its mean square over the points.
        path_power: The summed mean squares of its paths.
        coherence: The mean square of its group's weighted sum, over that of the parts.
    """

    spectral: bool
    cells: Cells
    amplitudes: Array
    outside: Array
    untrained: Array
    present: Array
    peers: Array
    unit: Array
    path_power: Array
    coherence: Array
    frames: Array
    stray: Array


def target_data(groups: Sequence[Group], noise_scale: float, binomial: bool) -> TargetData:
    """Read the target rows of every group."""
    sizes = np.concatenate([group.targets.sizes(len(group.labels)) for group in groups])
    present, spectral = np.arange(sizes.max()) < sizes[:, None], groups[0].targets.spectral
    classes = max(group.table.classes.members.shape[1] for group in groups)
    cells = Cells(np.zeros((*present.shape, 2, DRAWS)), np.full((*present.shape, 2), np.inf))
    amplitudes, untrained = np.zeros((*present.shape, classes)), np.zeros(present.shape)
    path_power, coherence, frames, stray = np.zeros((4, len(sizes)))
    outside = np.zeros((len(sizes), classes, 1 + classes))
    peers, start = np.zeros(len(sizes), dtype=int), 0
    for group in groups:
        plain, targets = group.samples[1.0], group.targets
        angles = targets.angles(plain.rows) if spectral else targets.table
        factors = Factors.of(angles)
        for level, terms, projection, reading in _readings(group, noise_scale, binomial):
            at, count = start + terms, reading.variances.shape[1]
            cells.draws[at, :count, level, : 1 + COUNT] = reading.draws
            cells.variances[at, :count, level] = reading.variances
            if level:
                continue
            peers[at], frames[at], stray[at] = at[0], reading.frames, reading.stray
            for term in (term for term in terms.tolist() if group.table.terms[term]):
                paths, row = group.table.terms[term], start + term
                products, others = paths.at(factors)
                # Far from the reference angles, drawn paths no longer stand for the missed ones.
                others, width = np.maximum(others, paths.unseen), products.shape[1]
                if spectral:
                    products, moments = _projected(products, plain.values[:, term], projection)
                    outside[row, :width, : width + 1] = moments
                    others = np.sqrt(np.mean(np.minimum(others, 1e3) ** 2))
                amplitudes[row, :count, :width] = products
                untrained[row, :count], path_power[row] = others, paths.power
        coherence[start : start + len(group.labels)] = _coherence(plain, group.weights, len(angles))
        start += len(group.labels)
    peers, unit = np.unique(peers, return_inverse=True)[1], np.where(spectral, 1, 1 / sizes)
    by_term = peers, unit, path_power, coherence, frames, stray
    return TargetData(spectral, cells, amplitudes, outside, untrained, present, *by_term)


def _readings(
    group: Group, noise_scale: float, binomial: bool
) -> Iterator[tuple[int, Array, Projection, Reading]]:
    targets, past = group.targets, np.broadcast_to(group.frames, len(group.labels))
    for level, scale in enumerate(sorted({1.0, noise_scale})):
        sample = group.samples[scale]
        places = targets.places(sample.rows) if isinstance(targets, RepeatedRows) else None
        for terms, projection in targets.projections(sample):
            part = sample.of_terms(terms)
            shots = shot_variances(part, binomial, places)
            rngs = generator(targets.seed, scale), generator(targets.seed, scale, int(terms[0]))
            yield level, terms, projection, read(projection, part, shots, past[terms], *rngs)


def _projected(products: Array, values: Array, projection: Projection) -> tuple[Array, Array]:
    """The coefficients of the paths' products, and the moments of what lies outside the support."""
    coefficients, roots = projection.solve(products), projection.root_shots
    outside = products * roots - projection.design @ coefficients
    moments = outside.T @ np.column_stack([values * roots[:, 0], outside])
    return coefficients, moments / np.sum(roots**2)


def _coherence(sample: Sample, weights: Array, points: int) -> float:
    parts = sample.values * weights
    excess = np.mean(parts.sum(axis=1) ** 2) / (np.sum(np.mean(parts**2, axis=0)) + TINY) - 1
    # At a few points, terms may line up by chance.
    return float(1 + max(excess, 0) * points / (points + 2))
