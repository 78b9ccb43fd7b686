"""Sends requests to the inner estimator, and keeps every result from the moment it arrives."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.devices._device import Device
from qiskit_spectral.execution._job import Job
from qiskit_spectral.execution._progress import wait_for
from qiskit_spectral.execution._requests import EXACT_SHOTS, Limits, Record, Request
from qiskit_spectral.execution._store import Store


class Dispatcher:
    """Holds records in memory until the job that asked for them has succeeded."""

    def __init__(
        self, device: Device, store: Store | None, max_age: float | None, progress: bool | None
    ) -> None:
        self._inner, self._store = device.estimator, store
        self._limits = Limits(device.max_job_shots, device.max_job_rows, device.default_shots)
        self._max_age, self._progress = max_age, progress
        self._kept: dict[str, Record] = {}
        self._refreshed = 0.0

    @property
    def not_before(self) -> float:
        """The time of the oldest measurement that may still be used."""
        return max(self._refreshed, time.time() - self._max_age if self._max_age else 0.0)

    def refresh(self) -> None:
        self._refreshed = time.time()
        self._kept.clear()

    def release(self, job: Job) -> None:
        for key in job._keys:
            self._kept.pop(key, None)

    def measure(self, requests: Sequence[Request], job: Job) -> list[Record]:
        """One record per request. Only the rows that are not already kept are paid for."""
        split = [self._limits.split(request) for request in requests]
        parts = {part.key: part for own in split for part in own}
        job._keys.update(parts)
        records = {key: record for key, part in parts.items() if (record := self._recall(part))}
        records |= self._run([part for key, part in parts.items() if key not in records], job)
        joined = []
        for own in split:
            values, shots, times, spent = zip(*(records[part.key] for part in own), strict=True)
            joined.append(Record(np.concatenate(values), min(shots), min(times), sum(spent)))
            records |= {part.key: records[part.key]._replace(spent=0) for part in own}
        return joined

    def _recall(self, request: Request) -> Record | None:
        record = self._kept.get(request.key)
        if record and record.time >= self.not_before:
            return record._replace(spent=0)
        return self._store.get(request, self.not_before) if self._store else None

    def _run(self, requests: Sequence[Request], job: Job) -> dict[str, Record]:
        """Submit every job before waiting for any, so that a batch can run them side by side."""
        futures: list[Future[dict[str, Record]]] = []
        rows = []
        try:
            for batch in self._limits.pack(requests):
                job._check_running()
                futures.append(Future())
                rows.append(sum(len(request.values) for request in batch))
                if not self._submit(batch, job, futures[-1]):
                    break
        finally:
            wait_for(futures, rows, self._progress)
        job._check_running()
        return {key: record for future in futures for key, record in future.result().items()}

    def _submit(self, batch: Sequence[Request], job: Job, future: Future[Any]) -> bool:
        try:
            pubs = [request.pub() for request in batch]
            inner_job = self._inner.run(pubs, precision=batch[0].precision)
        except BaseException as error:
            future.set_exception(_failure(error))
            return False
        job._adopt(inner_job)

        def collect() -> None:
            try:
                future.set_result(self._keep(batch, inner_job.result(), job))
            except BaseException as error:
                future.set_exception(_failure(error))

        threading.Thread(target=collect, daemon=True).start()
        return True

    def _keep(self, batch: Sequence[Request], result: Any, job: Job) -> dict[str, Record]:
        """Keep every sound result of a job before complaining of any other."""
        if len(result) != len(batch):
            raise ValueError(f"it returned {len(result)} results for {len(batch)} pubs")
        records, faults = {}, []
        for request, pub_result in zip(batch, result, strict=True):
            values = np.asarray(pub_result.data.evs, dtype=float)
            if values.shape != (expected := (len(request.values), len(request.labels))):
                faults.append(f"it returned values of shape {values.shape}, not {expected}")
            elif not np.isfinite(values).all():
                faults.append("it returned NaN or infinite values")
            else:
                metadata = {**result.metadata, **pub_result.metadata}
                shots = _shots(request, metadata, self._limits.default_shots)
                spent = 0 if shots == EXACT_SHOTS else round(shots) * request.bases * len(values)
                record = Record(values, shots, time.time(), spent)
                self._kept[request.key] = records[request.key] = record
                self._write(request, record, job)
        if faults:
            raise ValueError(faults[0])
        return records

    def _write(self, request: Request, record: Record, job: Job) -> None:
        try:
            if self._store:
                self._store.put(request, record)
        except OSError as error:
            job._warn(
                f"A result could not be written to the store ({error}). It is in memory only."
            )


def _shots(request: Request, metadata: dict[str, Any], default: int) -> float:
    precision = metadata.get("target_precision") if request.precision is None else request.precision
    if precision is None:
        return float(metadata.get("shots") or default)
    return float(max(1, round(precision**-2))) if precision else EXACT_SHOTS


def _failure(cause: BaseException) -> BaseException:
    if not isinstance(cause, Exception):
        return cause
    failure = SpectralError(
        f"The inner estimator failed: {type(cause).__name__}: {cause}. Results that did arrive "
        "are kept, so running the same call again pays only for the rest."
    )
    failure.__cause__ = cause
    return failure
