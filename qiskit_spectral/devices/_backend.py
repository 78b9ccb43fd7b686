"""An estimator straight over a backend, which runs the shots asked for and nothing else."""

import threading
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from qiskit.primitives import (
    BackendSamplerV2,
    BaseEstimatorV2,
    BasePrimitiveJob,
    EstimatorPubLike,
    PrimitiveResult,
)
from qiskit.providers import BackendV2, JobStatus

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._query import coerce_pub
from qiskit_spectral.devices._device import DEFAULT_SHOTS, shots_of
from qiskit_spectral.devices._settings import REGISTER, Measurement, Setting


class BackendEstimator(BaseEstimatorV2):
    """Takes circuits that fit the backend. A subclass says how their shots are taken."""

    def __init__(self, backend: BackendV2, default_shots: int = DEFAULT_SHOTS) -> None:
        self.backend, self.default_shots = backend, default_shots
        # Some backends build theirs again each time it is asked for.
        self.target = backend.target

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> Any:
        """Estimate unmitigated values. All pubs must have one precision, as on Runtime."""
        return self.job(pubs, precision, self.submit)

    def job(
        self,
        pubs: Iterable[EstimatorPubLike],
        precision: float | None,
        submit: Callable[[Sequence[Setting], int], Any],
    ) -> "ReadJob":
        """The values of these pubs, from the job that ``submit`` returns for their settings."""
        coerced = [coerce_pub(pub, precision) for pub in pubs]
        precisions = {pub.precision for pub in coerced}
        if len(precisions) > 1 or 0 in precisions:
            raise SpectralError("A backend takes shots. Give all pubs one precision, above zero.")
        shots = shots_of(asked) if (asked := next(iter(precisions), None)) else self.default_shots
        measurements = [Measurement(pub, self.target) for pub in coerced]
        settings = [setting for own in measurements for setting in own.settings]
        job = submit(settings, shots) if settings else None
        for setting in settings:
            setting.release()

        def read() -> PrimitiveResult:
            means = iter(self.read(job, settings, shots) if settings else ())
            return PrimitiveResult([own.result(means, shots) for own in measurements])

        return ReadJob(job, read)

    @abstractmethod
    def submit(self, settings: Sequence[Setting], shots: int) -> Any:
        """The backend's job, or None if ``read`` does the work."""

    @abstractmethod
    def read(self, job: Any, settings: Sequence[Setting], shots: int) -> list[Array]:
        """Wait for the means of each setting, shape ``(rows, terms)``."""


class ProviderEstimator(BackendEstimator):
    """For any backend, through its own ``run``."""

    def submit(self, settings: Sequence[Setting], shots: int) -> Any:
        pubs = [(own.circuit, own.values) for own in settings]
        return BackendSamplerV2(backend=self.backend).run(pubs, shots=shots)

    def read(self, job: Any, settings: Sequence[Setting], shots: int) -> list[Array]:
        return [
            own.means(result.data[REGISTER].to_bool_array(order="little"))
            for own, result in zip(settings, job.result(), strict=True)
        ]


class ReadJob(BasePrimitiveJob):
    """A backend's job, whose shots become values when they are first asked for."""

    def __init__(self, job: Any, read: Callable[[], PrimitiveResult]) -> None:
        super().__init__(str(uuid.uuid4()) if job is None else job.job_id())
        self._job, self._read, self._lock = job, read, threading.Lock()
        self._result: PrimitiveResult | None = None

    def result(self) -> PrimitiveResult:
        with self._lock:
            if self._result is None:
                self._result = self._read()
            return self._result

    @property
    def usage(self) -> Callable[[], float]:
        """Runtime's method for the seconds charged, which is kept without keeping our results."""
        return self._job.usage

    def status(self) -> Any:
        return JobStatus.DONE if self._job is None else self._job.status()

    def done(self) -> bool:
        return self._job is None or self._job.done()

    def running(self) -> bool:
        return self._job is not None and self._job.running()

    def cancelled(self) -> bool:
        return self._job is not None and self._job.cancelled()

    def in_final_state(self) -> bool:
        return self._job is None or self._job.in_final_state()

    def cancel(self) -> Any:
        return self._job is not None and self._job.cancel()
