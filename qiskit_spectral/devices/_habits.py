"""What other makers' services need, beyond what ``BackendV2`` shows. None is imported here."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import RemoveBarriers

from qiskit_spectral.devices._models import is_simulated, of_noise_model

# IonQ's client gives its machines this limit, but has no public name for it.
_IONQ_MAX_SHOTS = 10_000
# From this many shots on, IonQ's machines debias unless told not to. With fewer they cannot.
_IONQ_DEBIASED_SHOTS = 500
# A job holds 5,000 circuits, 150,000 gates and 10 MB. A gate's unit of weight is up to 70 bytes.
_IONQ_MAX_CIRCUITS, _IONQ_MAX_WEIGHT = 5_000, 120_000


def _unchanged(circuit: QuantumCircuit) -> QuantumCircuit:
    return circuit


@dataclass(frozen=True)
class Habits:
    """How a backend takes circuits. The defaults assume the worst of a service that is not known.

    Attributes:
        local: It runs on this computer, so circuits cost nothing.
        compiles: It may remove gates from a circuit.
        given: The user's options for ``run``, or None if another estimator calls it with none.
        run_options: For its ``run``, besides the shots. They include those ``given``.
        min_shots: Of one circuit, like ``max_shots``.
        max_circuits: Of one job, like ``max_job_shots``.
        max_job_weight: The most that ``gate_weight`` may add up to over the circuits of a job.
        same_readout: The circuits of a job must all measure the same qubits.
        resamples: Its client draws counts afresh from measured frequencies, which doubles their
            variance.
        prepare: Its last step of transpiling, which must keep every gate and parameter.
        retrieve: From the id of a job and its number of circuits to the job.
        recalibrated: The errors in its target change from day to day, so only its name is fixed.
        conditions: What else bears on its noise, as text.
    """

    local: bool = False
    compiles: bool = True
    given: Mapping[str, Any] | None = None
    run_options: Mapping[str, Any] = field(default_factory=dict)
    min_shots: int = 1
    max_shots: float = math.inf
    max_circuits: float = math.inf
    max_job_shots: float = math.inf
    max_job_weight: float = math.inf
    same_readout: bool = False
    resamples: bool = False
    prepare: Callable[[QuantumCircuit], QuantumCircuit] = _unchanged
    retrieve: Callable[[str, int], Any] | None = None
    recalibrated: bool = False
    conditions: str = ""


def habits_of(backend: BackendV2, run_options: Mapping[str, Any] | None = None) -> Habits:
    """The habits of a backend as its options stand now.

    Args:
        run_options: The user's, or None if another estimator calls ``run`` and passes none.
    """
    found = _shown(backend, run_options)
    for package, amend in _MAKERS.items():
        if any(kind.__module__.startswith(package) for kind in type(backend).__mro__):
            found = amend(backend, found)
    if is_simulated(backend):
        found = _simulator(backend, found)
    options = {} if run_options is None else {**run_options, **found.run_options}
    verbatim = options.get("verbatim", getattr(backend.options, "verbatim", False))
    return replace(found, run_options=options, compiles=found.compiles and not verbatim)


def gate_weight(circuit: QuantumCircuit) -> int:
    """Return a bound on the gates that are sent for a circuit, with its change of basis.

    A two-qubit gate counts as seven, with the gates that may bring its angle into range.
    """
    return int(len(circuit) + 6 * circuit.num_nonlocal_gates() + 3 * circuit.num_qubits)


def _shown(backend: BackendV2, given: Mapping[str, Any] | None) -> Habits:
    """What any backend may show of itself."""
    allowed = getattr(backend.options, "validator", {}).get("shots")
    least, most = allowed if isinstance(allowed, tuple) else (1, math.inf)
    limits = [getattr(backend, name, None) for name in ("max_shots", "MAX_SHOTS")]
    named = inspect.signature(backend.run).parameters
    has_verbatim = "verbatim" in named or hasattr(backend.options, "verbatim")
    return Habits(
        given=given,
        run_options={"verbatim": (given or {}).get("verbatim", True)} if has_verbatim else {},
        min_shots=max(int(least), 1),
        max_shots=min([most, *(limit for limit in limits if isinstance(limit, int) and limit)]),
        max_circuits=backend.max_circuits or math.inf,
        retrieve=partial(_retrieve, backend) if hasattr(backend, "retrieve_job") else None,
    )


def _retrieve(backend: Any, job_id: str, circuits: int) -> Any:
    return backend.retrieve_job(job_id)


def _is_a(backend: BackendV2, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(backend).__mro__)


def _simulator(backend: BackendV2, found: Habits) -> Habits:
    return replace(found, local=True, compiles=False)


def _basic(backend: BackendV2, found: Habits) -> Habits:
    # Stand-ins for any service are built on it.
    is_qiskits = type(backend).run.__qualname__ == "BasicSimulator.run"
    return _simulator(backend, found) if is_qiskits else found


def _aqt(backend: BackendV2, found: Habits) -> Habits:
    return replace(found, local=_is_a(backend, "OfflineSimulatorResource"), compiles=False)


def _ionq(backend: Any, found: Habits) -> Habits:
    options, given = backend.options, found.given or {}

    def chosen(name: str) -> Any:
        """The options of ``run`` override the backend's."""
        return given.get(name) or getattr(options, name, None)

    on_backend = [options.error_mitigation, options.job_settings]
    found = replace(
        found,
        compiles=backend.gateset() != "native",
        max_circuits=min(found.max_circuits, _IONQ_MAX_CIRCUITS),
        max_job_weight=_IONQ_MAX_WEIGHT,
        conditions=repr(on_backend) if any(value is not None for value in on_backend) else "",
    )
    if _is_a(backend, "IonQSimulatorBackend"):
        noisy = chosen("noise_model") != "ideal" or "noise" in (chosen("extra_query_params") or ())
        # The client goes by the backend's own option when it makes counts.
        resamples = noisy and options.noise_model == "ideal"
        return replace(found, compiles=found.compiles and noisy, resamples=resamples)
    found = replace(found, max_shots=min(found.max_shots, _IONQ_MAX_SHOTS))
    return _debiased_alike(found, chosen("error_mitigation"), chosen("job_settings") or {})


def _debiased_alike(found: Habits, mitigation: Any, settings: Mapping[str, Any]) -> Habits:
    """Have IonQ debias all circuits or none. By default it goes by their shots, which differ."""
    asked = {**(settings.get("error_mitigation") or {}), **getattr(mitigation, "value", {})}
    if asked.get("debiasing"):
        return replace(found, min_shots=max(found.min_shots, _IONQ_DEBIASED_SHOTS))
    if "debiasing" in asked:
        return found
    if found.given is None:
        return replace(found, max_shots=min(found.max_shots, _IONQ_DEBIASED_SHOTS - 1))
    settings = {**settings, "error_mitigation": {**asked, "debiasing": False}}
    return replace(found, run_options={**found.run_options, "job_settings": settings})


def _iqm(backend: Any, found: Habits) -> Habits:
    is_fake = _is_a(backend, "IQMFakeBackend")
    return replace(
        found,
        local=is_fake,
        compiles=False,
        prepare=partial(_with_moves, backend) if backend.has_resonators() else _unchanged,
        same_readout=True,
        recalibrated=not is_fake,
        conditions=of_noise_model(backend.noise_model) if is_fake else "",
    )


def _with_moves(backend: Any, circuit: QuantumCircuit) -> QuantumCircuit:
    """The target lists a ``cz`` between qubits that meet only through a resonator."""
    from iqm.qiskit_iqm.iqm_naive_move_pass import IQMNaiveResonatorMoving

    return PassManager([IQMNaiveResonatorMoving(backend.target)]).run(circuit)


def _braket(backend: Any, found: Habits) -> Habits:
    if "barrier" not in backend.target:
        # It would drop them too, with a warning for each.
        found = replace(found, prepare=RemoveBarriers())
    if _is_a(backend, "BraketLocalBackend"):
        return _simulator(backend, found)
    # The provider has no public name for its device, which alone knows the limits.
    device = backend._device
    least, most = device.properties.service.shotsRange
    found = replace(found, min_shots=max(least, 1), max_shots=most, recalibrated=True)
    if program_set := device.properties.action.get("braket.ir.openqasm.program_set"):
        found = replace(
            found,
            max_circuits=program_set.maximumExecutables,
            max_job_shots=program_set.maximumTotalShots,
            retrieve=partial(_retrieve_program_set, backend),
        )
    return replace(found, compiles=False, run_options={}) if device.type == "SIMULATOR" else found


def _retrieve_program_set(backend: Any, job_id: str, circuits: int) -> Any:
    """``retrieve_job`` takes a task of several circuits for one of a single circuit."""
    from braket.aws import AwsQuantumTask
    from qiskit_braket_provider.providers import BraketQuantumTask

    if circuits == 1:
        return backend.retrieve_job(job_id)
    return BraketQuantumTask(job_id, backend, AwsQuantumTask(job_id))


# By the package that a backend's class, or one of its bases, comes from.
_MAKERS: dict[str, Callable[[Any, Habits], Habits]] = {
    "iqm.qiskit_iqm": _iqm,
    "mqt.ddsim": _simulator,
    "qiskit.providers.basic_provider": _basic,
    "qiskit_aer": _simulator,
    "qiskit_aqt_provider": _aqt,
    "qiskit_braket_provider": _braket,
    "qiskit_ibm_runtime.fake_provider": _simulator,
    "qiskit_ionq": _ionq,
}
