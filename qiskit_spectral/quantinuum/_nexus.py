"""Hosted machines, through Quantinuum Nexus. This has run only against a local stand-in."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError, needs_extra
from qiskit_spectral.execution._job import Job
from qiskit_spectral.quantinuum._compiler import Run
from qiskit_spectral.quantinuum._emulator import Sampler

with needs_extra("nexus"):
    import qnexus


class NexusMachine:
    """Submits runs while their estimated cost, over all calls, stays within ``max_cost``."""

    # The service knows each machine's size, and checks it when it compiles.
    max_qubits = math.inf

    def __init__(self, name: str, project: str, max_cost: float) -> None:
        self._project, self._max_cost, self._committed = project, max_cost, 0.0
        self._config = qnexus.QuantinuumConfig(
            device_name=name, no_opt=True, allow_implicit_swaps=False
        )
        self._lock = threading.Lock()

    def check_affordable(self, cost: float) -> None:
        if self._committed + cost > self._max_cost:
            raise SpectralError(
                f"This call costs up to {cost:,.1f} HQC, and {self._committed:,.1f} of "
                f"max_cost={self._max_cost:g} are used. Raise max_cost, or ask for fewer shots."
            )

    def accept(self, runs: Sequence[Run]) -> Sampler:
        cost = sum(run.hqc for run in runs)
        with self._lock:
            self.check_affordable(cost)
            self._committed += cost
        return lambda job: self._sample(runs, cost, job) if runs else []

    def _sample(self, runs: Sequence[Run], cost: float, job: Job) -> list[Array]:
        try:
            submitted = self._submit(runs, job)
        except BaseException:
            with self._lock:
                self._committed -= cost
            raise
        job._adopt(_NexusJob(submitted))
        try:
            qnexus.jobs.wait_for(submitted)
            results: list[Any] = list(qnexus.jobs.results(submitted))
            return [
                result.download_result().get_shots(run.circuit.bits)
                for run, result in zip(runs, results, strict=True)
            ]
        except Exception as error:
            raise SpectralError(
                f"Nexus job {submitted.id} failed or could not be read: {error}. Whatever it "
                f"measured is in the project {self._project!r}."
            ) from error

    def _submit(self, runs: Sequence[Run], job: Job) -> Any:
        name = f"qiskit-spectral {job.job_id()}"
        project = qnexus.projects.get_or_create(name=self._project)
        uploaded = [
            qnexus.circuits.upload(circuit=run.circuit, project=project, name=f"{name} {index}")
            for index, run in enumerate(runs)
        ]
        common: dict[str, Any] = {"backend_config": self._config, "name": name, "project": project}
        compiled = qnexus.compile(programs=uploaded, optimisation_level=0, timeout=None, **common)
        job._check_running()
        # Nexus applies a cap to each program, so each gets its own cost and no more.
        return qnexus.start_execute_job(
            programs=list(compiled),
            n_shots=[run.shots for run in runs],
            max_cost=[run.hqc for run in runs],
            **common,
        )


@dataclass(frozen=True)
class _NexusJob:
    reference: Any

    def job_id(self) -> str:
        return str(self.reference.id)

    def cancel(self) -> None:
        qnexus.jobs.cancel(self.reference)
