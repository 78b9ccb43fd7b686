"""Choosing between a grid and scattered points, or finding that no landscape is affordable."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import generator
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.analysis._support import Tier
from qiskit_spectral.cdr._groups import Group
from qiskit_spectral.cdr._series import LandscapeRows
from qiskit_spectral.execution._requests import EXACT_SHOTS
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.fourier._designs import Design, Domain, GridDesign, ScatterDesign
from qiskit_spectral.fourier._pursuit import pursue, rows_for_pursuit
from qiskit_spectral.fourier._support import Box

MAX_UNKNOWNS = 2_500
MAX_UNKNOWNS_IF_COMPRESSED = 20_000
MAX_GRID = 20_000
MAX_SPARSITY = 200
# A grid's errors are even, so a small one is chosen whatever its count of coefficients.
_SMALL_GRID = 256
# On a noisy device, uneven damping leaves about this share of the power outside any support.
_LEAKED_POWER = 0.03
_REFERENCE_ROWS = 256
_WAYS_OUT = 'Fix some parameters, or use method="point".'


class NotSparse(SpectralError):
    """Compressed sensing failed its check on held-out rows, after ``spent`` shots."""

    spent = 0


class Sampling(NamedTuple):
    """The shape of a landscape.

    Attributes:
        method: As the option of that name, and likewise ``tier`` and ``sparsity``.
        domain: The range of each parameter that has one.
        most_unknowns: If it is the planner and not the user who wants a landscape, the most
            coefficients that a term may have.
    """

    method: str
    tier: Tier
    domain: Domain
    sparsity: int | None
    most_unknowns: int | None = None

    @property
    def optional(self) -> bool:
        """Whether nothing that the user gave asks for a landscape."""
        return self.most_unknowns is not None

    @property
    def for_one_sweep(self) -> bool:
        """Whether it covers just the range of one pub's points."""
        return self.optional and bool(self.domain)


def term_bases(problem: Problem, labels: Sequence[str], sampling: Sampling) -> dict[str, Basis]:
    """The functions that each term is fitted in. Refuses at the first term that has too many."""
    limit = MAX_UNKNOWNS_IF_COMPRESSED if sampling.sparsity else MAX_UNKNOWNS
    if sampling.optional:
        limit = min(limit, sampling.most_unknowns or limit)
    bases = {}
    for label, part in problem.supports(
        labels, sampling.tier, limit if sampling.optional else None
    ):
        if part.size > limit:
            size = f"up to {part.size:,.6g}" if math.isfinite(part.size) else "too many"
            raise SpectralError(
                f"A term has {size} Fourier coefficients, and the limit here is {limit:,}. "
                f"A landscape needs a circuit for each. {_WAYS_OUT}"
            )
        bases[label] = Basis.spanning(part.frequencies) if isinstance(part, Box) else part
    return bases


def choose_designs(
    groups: Sequence[Sequence[Basis]], sampling: Sampling, seed: str
) -> tuple[list[Design], str]:
    """One design per measurement basis, all of one kind, and the reason for that kind."""
    seeded = [(bases, f"{seed} {index}") for index, bases in enumerate(groups)]
    if sampling.sparsity:
        return [_compressed(bases, sampling, name) for bases, name in seeded], "sparsity was given"
    reason = "a domain was given" if sampling.domain else "as requested"
    if sampling.for_one_sweep:
        reason = "a landscape over the range of the points has the least expected error"
    if sampling.method != "sparse" and not sampling.domain:
        try:
            return [_grid(bases, sampling, name) for bases, name in seeded], (
                "as requested" if sampling.method == "grid" else "the Nyquist grid is affordable"
            )
        except SpectralError as obstacle:
            if sampling.method == "grid":
                raise
            reason = first_sentence(obstacle)
    return [ScatterDesign.covering(bases, sampling.domain, name) for bases, name in seeded], reason


def reference_angles(problem: Problem, domain: Domain, seed: str) -> Array:
    """Return angles all over the landscape, by which training paths are weighted."""
    width = len(problem.template.parameter_names)
    rng = generator(seed, "reference")
    # One sample in each slice of each axis, which pins the weights of simple paths.
    strata = rng.permuted(np.tile(np.arange(_REFERENCE_ROWS)[:, None], width), axis=0)
    uniform = (strata + rng.random(width)) / _REFERENCE_ROWS
    sizes = abs(problem.template.slopes).toarray() if width else np.zeros((0, 0))
    slowest = np.min(sizes, axis=0, where=sizes > 1e-6, initial=np.inf)
    points = uniform * 2 * np.pi / np.where(np.isfinite(slowest), slowest, 1)
    for axis, (low, high) in domain.items():
        points[:, axis] = low + (high - low) * uniform[:, axis]
    return problem.template.angles(points)


def first_sentence(error: Exception) -> str:
    """The cause in an error, without the fix, to serve as the reason for a fallback."""
    cause = str(error).split(". ")[0]
    return cause[0].lower() + cause[1:]


def _grid(bases: Sequence[Basis], sampling: Sampling, seed: str) -> GridDesign:
    design = GridDesign.covering(bases, seed)
    unknowns = max(basis.size for basis in bases)
    limit = MAX_GRID if sampling.method == "grid" else max(_SMALL_GRID, 3 * unknowns)
    if design.block > limit:
        raise SpectralError(
            f"The Nyquist grid has {design.block:,} points for {unknowns:,} coefficients, and the "
            f'limit here is {limit:,}. Use method="sparse".'
        )
    return design


def _compressed(bases: Sequence[Basis], sampling: Sampling, seed: str) -> ScatterDesign:
    sparsity = int(sampling.sparsity or 0)
    if sparsity > MAX_SPARSITY:
        raise SpectralError(f"sparsity is {sparsity} and the limit is {MAX_SPARSITY}. Lower it.")
    rows = rows_for_pursuit(sparsity, max(basis.size for basis in bases))
    return ScatterDesign.unchecked(bases, {}, rows, seed)


def keep_what_matters(group: Group[LandscapeRows], spent: int, sparsity: int) -> Group:
    """Keep the functions of each term that the first rows pick and held-out rows bear out."""
    targets, sample = group.targets, group.samples[1.0]
    points, shots = targets.points(sample.rows), sample.shots[0]
    noises, bases = group.mixture.variance(1) / shots + group.frames, []
    for basis, values, noise in zip(targets.design.bases, sample.values.T, noises, strict=True):
        chosen, error = pursue(basis(points), values, sparsity)
        allowed = 4 * noise + (0 if shots == EXACT_SHOTS else _LEAKED_POWER * np.mean(values**2))
        if error > allowed:
            failure = NotSparse(
                f"Compressed sensing failed its check: {sparsity} coefficients predict held-out "
                f"points to {error**0.5:.2g}, where noise explains {allowed**0.5:.2g}. Raise "
                "sparsity, or drop it."
            )
            failure.spent = spent
            raise failure
        bases.append(basis.subset(chosen))
    design = replace(targets.design, bases=bases)
    return replace(group, targets=replace(targets, design=design))
