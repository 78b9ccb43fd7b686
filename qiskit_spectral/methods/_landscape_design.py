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

# The most coefficients of a term. A dense fit takes time as their cube, and a row for each.
MAX_UNKNOWNS = 2_500
# Compressed sensing only picks among them, so it can afford more.
MAX_UNKNOWNS_IF_COMPRESSED = 20_000
# The most points of a grid that the user asks for. Each is a circuit in every basis.
MAX_GRID = 20_000
# The most coefficients that compressed sensing keeps. More make its search slow.
MAX_SPARSITY = 200
# A grid's errors are even, so a small one is chosen whatever its count of coefficients.
_SMALL_GRID = 256
# On a noisy device, uneven damping leaves about this share of the power outside any support.
_LEAKED_POWER = 0.03
# A larger grid is chosen if it has at most this many points for each coefficient.
_POINTS_PER_UNKNOWN = 3
# Held-out rows may miss by this many times their variance. More lets a poor fit through.
_HELD_OUT_SLACK = 4
# The angles at which training paths are weighted. More give steadier weights, and take longer.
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
    """Return the functions that each term is fitted in, or refuse a term that has too many."""
    limit = MAX_UNKNOWNS_IF_COMPRESSED if sampling.sparsity else MAX_UNKNOWNS
    if sampling.optional:
        limit = min(limit, sampling.most_unknowns or limit)
    bases = {}
    search_limit = limit if sampling.optional else None
    for label, part in problem.supports(labels, sampling.tier, search_limit):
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
    """Return a design for each measurement basis, all of one kind, and the reason for that kind."""
    seeded = [(bases, f"{seed} {index}") for index, bases in enumerate(groups)]
    if sampling.sparsity:
        return [_compressed(bases, sampling, name) for bases, name in seeded], "sparsity was given"
    reason = "a domain was given" if sampling.domain else "as requested"
    if sampling.for_one_sweep:
        reason = "a landscape over the range of the points has the least expected error"
    if sampling.method != "sparse" and not sampling.domain:
        try:
            grids: list[Design] = [_grid(bases, sampling, name) for bases, name in seeded]
        except SpectralError as obstacle:
            if sampling.method == "grid":
                raise
            reason = first_sentence(obstacle)
        else:
            reason = (
                "as requested" if sampling.method == "grid" else "the Nyquist grid is affordable"
            )
            return grids, reason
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
    """Return the cause in an error, without the fix, to serve as the reason for a fallback."""
    cause = str(error).split(". ")[0]
    return cause[0].lower() + cause[1:]


def _grid(bases: Sequence[Basis], sampling: Sampling, seed: str) -> GridDesign:
    """Return the Nyquist grid of some terms, or refuse one that is too large."""
    design = GridDesign.covering(bases, seed)
    unknowns = max(basis.size for basis in bases)
    limit = (
        MAX_GRID if sampling.method == "grid" else max(_SMALL_GRID, _POINTS_PER_UNKNOWN * unknowns)
    )
    if design.block > limit:
        raise SpectralError(
            f"The Nyquist grid has {design.block:,} points for {unknowns:,} coefficients, and the "
            f'limit here is {limit:,}. Use method="sparse".'
        )
    return design


def _compressed(bases: Sequence[Basis], sampling: Sampling, seed: str) -> ScatterDesign:
    """Return enough scattered points to find ``sparsity`` coefficients of each term."""
    sparsity = int(sampling.sparsity or 0)
    if sparsity > MAX_SPARSITY:
        raise SpectralError(f"sparsity is {sparsity} and the limit is {MAX_SPARSITY}. Lower it.")
    rows = rows_for_pursuit(sparsity, max(basis.size for basis in bases))
    return ScatterDesign.unchecked(bases, {}, rows, seed)


def keep_what_matters(group: Group[LandscapeRows], spent: int, sparsity: int) -> Group:
    """Return the group with only the functions that compressed sensing picks for each term.

    Raises:
        NotSparse: If those functions do not predict held-out rows. It carries the ``spent`` shots.
    """
    targets, sample = group.targets, group.samples[1.0]
    points, shots = targets.points(sample.rows), sample.shots[0]
    noises = group.mixture.variance(1) / shots + group.frames
    bases = []
    for basis, values, noise in zip(targets.design.bases, sample.values.T, noises, strict=True):
        chosen, error = pursue(basis(points), values, sparsity)
        leaked = 0 if shots == EXACT_SHOTS else _LEAKED_POWER * np.mean(values**2)
        allowed = _HELD_OUT_SLACK * noise + leaked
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
