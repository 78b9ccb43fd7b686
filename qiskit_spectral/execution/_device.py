"""What can be learnt of the device behind an estimator, through any wrappers round it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_spectral._hashing import digest
from qiskit_spectral.execution._requests import DEFAULT_SHOTS, shots_of

_WRAPPER_DEPTH = 6
_MITIGATION_OPTIONS = ("resilience_level", "resilience", "twirling", "dynamical_decoupling")


class Price(NamedTuple):
    """The HQC of one run of a circuit, what each shot adds, and the most shots in a run."""

    per_run: float
    per_shot: float
    max_shots: int

    def of(self, rows: int, shots: int) -> float:
        return self.per_run * max(rows, -(-shots // self.max_shots)) + self.per_shot * shots


@runtime_checkable
class Priced(Protocol):
    """An estimator whose service charges for circuits as well as for shots."""

    def _price(self, circuit: QuantumCircuit, labels: Iterable[str]) -> Price:
        """The most that it costs to measure ``circuit`` in a basis of these terms."""

    def _check_affordable(self, hqc: float) -> None:
        """Refuse work that its cap on credits might cut short."""

    def _identity(self) -> str:
        """The machine and its noise."""


@dataclass(frozen=True)
class Device:
    inner: Any

    @cached_property
    def core(self) -> Any:
        """The estimator that does the work."""
        core = self.inner
        for _ in range(_WRAPPER_DEPTH):
            core = next((v for v in _attributes(core) if isinstance(v, BaseEstimatorV2)), core)
        return core

    @cached_property
    def pricing(self) -> Priced | None:
        return self.core if isinstance(self.core, Priced) else None

    @cached_property
    def limits_rzz(self) -> bool:
        """Whether it is real or fake hardware with a native ``rzz``."""
        return any(
            "rzz" in target and target.build_coupling_map() is not None
            for target in (getattr(source, "target", source) for source in self._sources())
        )

    @property
    def default_shots(self) -> int:
        """What a row costs without a precision, as far as the estimator shows it."""
        for holder in (self.core, getattr(self.core, "options", None)):
            if isinstance(shots := getattr(holder, "default_shots", None), int):
                return shots
            if isinstance(precision := getattr(holder, "default_precision", None), float):
                return shots_of(precision) if precision else DEFAULT_SHOTS
        return DEFAULT_SHOTS

    @property
    def ignores_scale(self) -> bool:
        """Whether its precision is Gaussian noise on a whole observable, whatever the weights."""
        module = type(self.core).__module__
        return isinstance(self.core, StatevectorEstimator) or module.startswith("qiskit_aer")

    def identity(self) -> tuple[str, bool]:
        """A hash of the device, its noise and its own mitigation; and whether any was visible."""
        options = getattr(self.core, "options", None)
        parts = [_describe(source) for source in self._sources()]
        if self.pricing:
            parts.append(self.pricing._identity())
        if noise := getattr(options, "backend_options", {}).get("noise_model"):
            parts.append(_describe_noise(noise))
        settings = [repr(getattr(options, name, None)) for name in _MITIGATION_OPTIONS]
        kind = type(self.core).__qualname__
        return digest(kind, sorted(set(parts)), settings), bool(parts) or self.ignores_scale

    def _sources(self) -> Iterator[Any]:
        return (v for v in _attributes(self.core) if isinstance(v, BackendV2 | Target))


def _attributes(holder: object) -> list[Any]:
    return list(getattr(holder, "__dict__", {}).values())


def _describe(source: Any) -> str:
    name = getattr(source, "name", None)
    if type(source).__name__ == "IBMBackend":
        # Real hardware is recalibrated all day. Its name is what stays, and max_age covers drift.
        return digest(name)
    target = getattr(source, "target", source)
    errors = sorted(
        (gate, repr(qubits), properties.error)
        for gate in target.operation_names
        for qubits, properties in target[gate].items()
        if properties is not None
    )
    noise = getattr(getattr(source, "options", None), "noise_model", None)
    return digest(name, errors, noise and _describe_noise(noise))


def _describe_noise(model: Any) -> str:
    errors = model.to_dict(serializable=True)["errors"]
    # Aer gives each error a random id.
    return digest(sorted(repr({**error, "id": None}) for error in errors))
