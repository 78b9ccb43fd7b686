"""From the way a spectrum differs from the ideal one to the kind of noise, after the paper."""

from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.diagnostics._significance import SMALLEST_STD, outliers, scores, stands_out
from qiskit_spectral.diagnostics._state import StateFigures
from qiskit_spectral.fourier._frequencies import distinct

_DESCRIPTIONS = {
    "depolarising": "depolarising noise",
    "pauli": "Pauli or readout errors",
    "coherent": "coherent errors",
    "non-unital": "non-unital noise, such as relaxation or lopsided readout",
    "angle-dependent": "noise that depends on the angles",
}
_PRESENT = 1e-9


class Observation(NamedTuple):
    """Spectra of T terms on K frequencies.

    Attributes:
        measured: Shape ``(T, K)``, as are ``stds``, ``allowed`` and ``ideal``.
        allowed: Where the ideal spectrum can be nonzero.
        beyond: Shape ``(K,)``: outside the circuit's frequency bounds.
        frequencies: Shape ``(K, parameters)``.
        dof: The degrees of freedom behind ``stds``.
        paths_overlap: Several paths feed one coefficient, so that even Pauli noise can move it.
    """

    measured: Array
    stds: Array
    allowed: Array
    beyond: Array
    frequencies: Array
    ideal: Array | None
    dof: float
    paths_overlap: bool = False
    state: StateFigures | None = None


class Interpretation(NamedTuple):
    kinds: tuple[str, ...]
    verdict: str
    evidence: tuple[str, ...]


class _Signs(NamedTuple):
    """Which effects stand above the shot noise."""

    contraction: float | None = None
    uneven: bool = False
    moved: bool = False
    uncancelled: bool = False


def read(seen: Observation) -> Interpretation:
    """The kinds of noise that fit the data, likeliest first."""
    power = scores(seen.measured, seen.stds)
    allowed = seen.allowed if seen.ideal is None else np.abs(seen.ideal) > _PRESENT
    # Paths can cancel at some signs of a frequency, and uneven damping alone undoes that.
    cancelled = _with_all_signs(allowed, seen.frequencies) & ~allowed
    outside, within = ~allowed & seen.beyond, ~allowed & ~seen.beyond & ~cancelled
    has_beyond, has_new = (stands_out(power, where, seen.dof) for where in (outside, within))
    signs = _compare(seen, allowed)._replace(uncancelled=stands_out(power, cancelled, seen.dof))

    evidence = []
    for found, where, place in ((has_beyond, outside, "beyond"), (has_new, within, "within")):
        if found:
            excess = np.sum((np.abs(seen.measured) ** 2 - seen.stds**2)[where])
            evidence.append(f"New modes {place} the frequency bounds hold a power of {excess:.2g}.")
    if signs.contraction is not None:
        how = "unevenly" if signs.uneven else "all alike"
        evidence.append(f"Coefficients are scaled to {signs.contraction:.3f} of ideal, {how}.")
    elif signs.uneven:
        evidence.append("Coefficients are scaled unevenly.")
    if signs.uncancelled:
        evidence.append("Modes have appeared where the circuit's paths should cancel.")
    if signs.moved:
        evidence.append("Coefficients have turned in phase or grown.")
    if seen.state:
        change = "kept" if seen.state.is_pure else "lost"
        evidence.append(f"Purity is {seen.state.purity:.3f}, so the norm is {change}.")
    if seen.ideal is None:
        evidence.append("Without an ideal spectrum, contraction cannot be seen.")
    if not seen.beyond.any():
        evidence.append("No frequency beyond the bounds was resolved, so none could show there.")

    kinds = ("angle-dependent",) if has_beyond else _kinds(seen, signs, has_new)
    return Interpretation(kinds, _verdict(kinds, seen), tuple(evidence))


def _with_all_signs(chosen: Array, frequencies: Array) -> Array:
    """Add to each term's frequencies those that differ only in the signs of their components."""
    _, pattern = distinct(np.abs(frequencies))
    return np.array([np.isin(pattern, pattern[own]) for own in chosen])


def _compare(seen: Observation, allowed: Array) -> _Signs:
    if seen.ideal is None or not allowed.any():
        return _Signs()
    sizes = np.where(allowed, np.abs(seen.ideal), 0)
    stds = np.maximum(seen.stds, SMALLEST_STD)
    aligned = seen.measured * np.exp(-1j * np.angle(seen.ideal))
    weights = sizes / np.sum(sizes**2)
    factor = float(np.sum(weights * aligned.real))
    # Errors of different terms are added in full, as if shared shots made them move together.
    error = np.sum(np.sqrt(2 * np.sum((weights * stds) ** 2, axis=1)))
    contracted = outliers(scores(np.array([1 - factor]), np.array([error])), seen.dof).any()

    residuals = scores(aligned.real - factor * sizes, np.hypot(stds, error * sizes))
    growth = scores(np.maximum(aligned.real - sizes, 0), stds)
    return _Signs(
        contraction=factor if contracted else None,
        uneven=stands_out(residuals, allowed, seen.dof),
        moved=stands_out(scores(aligned.imag, stds) + growth, allowed, seen.dof),
    )


def _kinds(seen: Observation, signs: _Signs, has_new: bool) -> tuple[str, ...]:
    """The kinds of the first rule that fits."""
    state = seen.state
    blind, pure = state is None, state is not None and state.is_pure
    complete = state is not None and state.complete
    # Depolarising noise on single gates is Pauli noise, and contracts unevenly too.
    stochastic = ("pauli", "depolarising")
    # A phase off the axes means that a cosine and a sine share the coefficient.
    mixed = seen.ideal is not None and np.abs((seen.ideal**2).imag).max(initial=0) > _PRESENT
    overlapping = stochastic if seen.paths_overlap or (mixed and not has_new) else ()
    # Relaxation's modes may show in other terms only, or fall on modes that are there already.
    hidden = ("non-unital",) if blind or seen.paths_overlap else ()
    rules: list[tuple[bool, tuple[str, ...]]] = [
        (not has_new and signs == _Signs() and (blind or pure), ()),
        (pure, ("coherent",)),
        (signs.moved and blind, ("coherent", "non-unital", *overlapping)),
        (signs.moved or (has_new and blind), ("non-unital", "coherent", *overlapping)),
        (has_new, ("non-unital", *overlapping)),
        (signs.uncancelled and blind, (*stochastic, "coherent")),
        (signs.uncancelled or signs.uneven, (*stochastic, *hidden)),
        (complete and signs.contraction is not None, ("depolarising",)),
    ]
    return next((kinds for fits, kinds in rules if fits), (*stochastic[::-1], *hidden))


def _verdict(kinds: tuple[str, ...], seen: Observation) -> str:
    if not kinds:
        return "Nothing stands above the shot noise."
    first, *others = (_DESCRIPTIONS[kind] for kind in kinds)
    verdict = f"The spectrum shows {first}."
    if others:
        verdict = (
            f"The spectrum suggests {first}. The data cannot tell that from {' or '.join(others)}."
        )
    if kinds == ("angle-dependent",):
        return f"{verdict} It can hide every other kind."
    if seen.state is None:
        return f"{verdict} A few terms show only part of the noise; purity would tell more."
    return verdict
