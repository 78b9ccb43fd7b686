"""The options of both estimators, checked once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from qiskit.circuit import Parameter

from qiskit_spectral._errors import SpectralError, check_choice, check_positive, finite_array
from qiskit_spectral.analysis._support import Tier
from qiskit_spectral.cdr._paper import PaperPreset
from qiskit_spectral.fourier._designs import Domain

MethodName = Literal["auto", "grid", "sparse", "point"]
NoiseScale = float | Literal["auto"]
Rounds = Literal[1, 2]
Switch = bool | Literal["auto"]
DomainLike = Mapping[Parameter | str, tuple[float, float]] | tuple[float, float]

DAY = 86_400.0
MAX_NOISE_SCALE = 9


@dataclass(frozen=True, kw_only=True)
class Options:
    """See ``SpectralEstimator`` for their meaning. ``CliffordDataRegression`` has no method."""

    shot_budget: int | None
    noise_scale: NoiseScale
    twirling: Switch
    decoupling: Switch
    history: bool
    rounds: Rounds = 2
    method: MethodName | None = None
    tier: Tier = "auto"
    domain: DomainLike | None = None
    sparsity: int | None = None
    preset: PaperPreset | None = None

    def __post_init__(self) -> None:
        check_positive("shot_budget", self.shot_budget, whole=True)
        check_positive("sparsity", self.sparsity, whole=True)
        check_choice("method", self.method, ("auto", "grid", "sparse", "point", None))
        check_choice("tier", self.tier, ("auto", "bounds"))
        check_choice("twirling", self.twirling, ("auto", False, True))
        check_choice("decoupling", self.decoupling, ("auto", False, True))
        check_choice("history", self.history, (False, True))
        check_positive("rounds", self.rounds, whole=True)
        check_choice("rounds", self.rounds, (1, 2))
        if self.noise_scale != "auto":
            check_noise_scale(self.noise_scale)
        if self.domain is not None:
            for bounds in _by_name(self.domain, [""]).values():
                _interval(bounds)
        if self.method in ("grid", "point") and (self.domain is not None or self.sparsity):
            raise SpectralError(
                f'domain and sparsity belong to the sparse method. Drop method="{self.method}".'
            )
        if self.domain is not None and self.sparsity:
            raise SpectralError("Compressed sensing needs whole periods. Drop domain or sparsity.")
        extras = self.domain, self.sparsity, self.history or None, self.fixed_noise_scale
        if self.preset and (
            self.method not in ("auto", "grid") or any(e is not None for e in extras)
        ):
            raise SpectralError(
                "The paper's preset is a plain grid. Drop method, domain, sparsity, history and "
                "noise_scale, or drop the preset."
            )

    @property
    def named(self) -> bool:
        """Whether the user has named a method, which is then used or refused, never replaced."""
        return self.method not in ("auto", None) or self.preset is not None

    @property
    def fixed_noise_scale(self) -> float | None:
        return None if self.noise_scale == "auto" else float(self.noise_scale)

    def check_domain_names(self, names: Collection[str]) -> None:
        """A circuit without parameters needs no domain, as the bound ones of a loop do not."""
        if names and (
            unknown := _by_name({} if self.domain is None else self.domain, []).keys() - names
        ):
            raise SpectralError(
                f"domain names {sorted(unknown)}, which the circuit does not have. Its parameters "
                f"are {', '.join(sorted(names)[:8])}{', …' * (len(names) > 8)}."
            )

    def domain_of(self, names: Sequence[str]) -> Domain:
        """The range of each restricted parameter, by column."""
        ranges = {} if self.domain is None else _by_name(self.domain, names)
        return {i: _interval(ranges[name]) for i, name in enumerate(names) if name in ranges}


def check_noise_scale(scale: Any) -> None:
    if not (isinstance(scale, int | float | np.number) and 1 <= scale <= MAX_NOISE_SCALE):
        raise SpectralError(f"A noise scale must lie in [1, {MAX_NOISE_SCALE}], not {scale!r}.")


def parameter_name(parameter: Parameter | str) -> str:
    return parameter if isinstance(parameter, str) else parameter.name


def _by_name(domain: DomainLike, names: Sequence[str]) -> dict[str, Any]:
    if isinstance(domain, Mapping):
        return {parameter_name(parameter): bounds for parameter, bounds in domain.items()}
    return dict.fromkeys(names, domain)


def _interval(bounds: Any) -> tuple[float, float]:
    ends = finite_array(bounds, "ends of a domain")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise SpectralError(
            "A domain is (low, high) with low < high, or maps parameters to such pairs: "
            f"got {bounds}."
        )
    return float(ends[0]), float(ends[1])
