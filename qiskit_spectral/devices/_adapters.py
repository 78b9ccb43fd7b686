"""One adapter for each kind of inner estimator."""

from dataclasses import replace
from functools import partial, singledispatch
from typing import Any

from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_spectral.devices._device import DEFAULT_SHOTS, Device, shots_of
from qiskit_spectral.devices._identity import identity, is_instance, of_backend, of_noise_model

# Under which a wrapper may hold the estimator that does its work.
_WRAPPED = ("inner", "estimator", "wrapped", "_inner", "_estimator", "_wrapped")


@singledispatch
def describe(estimator: Any) -> Device:
    """The device behind an estimator. A bridge registers its own adapter."""
    if is_instance(estimator, "qiskit_aer.primitives", "EstimatorV2"):
        return _aer(estimator)
    for name in _WRAPPED:
        if isinstance(core := getattr(estimator, name, None), BaseEstimatorV2):
            return _wrapper(estimator, describe(core))
    return _on_backend(estimator)


@describe.register
def _statevector(estimator: StatevectorEstimator) -> Device:
    return replace(_on_backend(estimator), anonymous=False, ignores_scale=True)


def _aer(estimator: Any) -> Device:
    # It has no public name for its simulator, whose noise a store must know.
    parts = [partial(of_backend, estimator._backend)]
    if noise := estimator.options.backend_options.get("noise_model"):
        parts.append(partial(of_noise_model, noise))
    return replace(_statevector(estimator), identity=partial(identity, estimator, *parts))


def _on_backend(estimator: Any) -> Device:
    """Qiskit's and Runtime's estimators, and any other that shows a backend or a target."""
    sources = _sources(estimator)
    return Device(
        estimator,
        partial(identity, estimator, *(partial(of_backend, source) for source in sources)),
        target=next((getattr(source, "target", source) for source in sources), None),
        anonymous=not sources,
        default_shots=_default_shots(estimator),
    )


def _wrapper(estimator: Any, core: Device) -> Device:
    own = _on_backend(estimator)
    if core.anonymous and not own.anonymous:
        return replace(own, default_shots=core.default_shots)
    return replace(core, estimator=estimator, target=own.target or core.target)


def _sources(estimator: Any) -> list[BackendV2 | Target]:
    backend = getattr(estimator, "backend", None)
    backend = backend() if callable(backend) else backend
    shown = backend, getattr(estimator, "target", None)
    return [source for source in shown if isinstance(source, BackendV2 | Target)][:1]


def _default_shots(estimator: Any) -> int:
    for holder in (estimator, getattr(estimator, "options", None)):
        if isinstance(shots := getattr(holder, "default_shots", None), int):
            return shots
        if isinstance(precision := getattr(holder, "default_precision", None), float):
            return shots_of(precision) if precision else DEFAULT_SHOTS
    return DEFAULT_SHOTS
