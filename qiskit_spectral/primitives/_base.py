"""What both estimators share: planning a call, running it as a job, and the cache."""

from __future__ import annotations

import os
import secrets
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike, PrimitiveResult

from qiskit_spectral._errors import SpectralError, SpectralWarning, check_positive
from qiskit_spectral._hashing import digest
from qiskit_spectral.execution._device import Device
from qiskit_spectral.execution._dispatcher import Dispatcher
from qiskit_spectral.execution._job import Job
from qiskit_spectral.execution._requests import Limits, drive, together
from qiskit_spectral.execution._store import Store
from qiskit_spectral.primitives._allowance import MIN_SHOTS
from qiskit_spectral.primitives._cache import Cache
from qiskit_spectral.primitives._options import Options
from qiskit_spectral.primitives._plan import Plan, PubPlan
from qiskit_spectral.primitives._planner import Planner
from qiskit_spectral.primitives._pubs import coerce_pub
from qiskit_spectral.primitives._tasks import Context, Task

Seed = int | np.random.Generator | None


class MitigatingEstimator(BaseEstimatorV2):
    """An estimator round another."""

    def __init__(
        self,
        inner: BaseEstimatorV2,
        options: Options,
        *,
        seed: Seed,
        store: str | os.PathLike[str] | None,
        device_name: str | None,
        pass_manager: BasePassManager | None,
        max_age: float | None,
        max_cache_bytes: int,
        max_job_shots: int,
        max_job_rows: int,
        progress: bool | None,
    ) -> None:
        if not isinstance(inner, BaseEstimatorV2):
            raise TypeError(
                f"inner must be a BaseEstimatorV2, not {type(inner).__name__}. To use a backend, "
                "pass BackendEstimatorV2(backend=backend)."
            )
        if not isinstance(pass_manager, BasePassManager | None):
            raise TypeError(
                f"pass_manager must be a PassManager, not {type(pass_manager).__name__}."
            )
        check_positive("max_age", max_age)
        check_positive("max_cache_bytes", max_cache_bytes)
        check_positive("max_job_shots", max_job_shots, whole=True)
        check_positive("max_job_rows", max_job_rows, whole=True)
        if max_job_shots < MIN_SHOTS:
            raise SpectralError(f"max_job_shots must be at least {MIN_SHOTS}, the smallest row.")
        self._options, self._pass_manager, self._device = options, pass_manager, Device(inner)
        self._limits = Limits(int(max_job_shots), int(max_job_rows), self._device.default_shots)
        opened = None if store is None else Store(store, _identify(self._device, device_name))
        self._entropy = _entropy(seed, opened)
        self._dispatcher = Dispatcher(inner, self._limits, opened, max_age, progress)
        self._cache = Cache(max_cache_bytes)
        self._planning = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        # Locks cannot be copied. A copy starts with an empty cache, and shares any store.
        return {name: value for name, value in vars(self).items() if name != "_planning"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _planning=threading.Lock())

    @property
    def inner(self) -> BaseEstimatorV2:
        """The estimator that is wrapped."""
        return self._device.inner

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> Job:
        """Estimate mitigated expectation values, as any ``BaseEstimatorV2`` does.

        Pubs are checked and planned before this returns, and measured on a thread of their own.

        Raises:
            SpectralError: If a pub is refused. No shot has then been spent.
        """
        coerced = [coerce_pub(pub, precision) for pub in pubs]
        return self._start(
            lambda planner: [planner.pub(pub) for pub in coerced],
            lambda results: PrimitiveResult(results, metadata={"version": 2}),
        )

    def plan(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> Plan:
        """The method and the most that :meth:`run` would spend. Nothing is run."""
        coerced = [coerce_pub(pub, precision) for pub in pubs]
        with self._planning:
            planner = self._planner()
            tasks = [planner.pub(pub) for pub in coerced]
            # Keeping the analysis makes the run use the same transpiled circuit.
            self._cache.keep(planner.problems)
        return Plan([self._describe(task) for task in tasks])

    def refresh(self) -> None:
        """Stop using what has been measured, as after a recalibration. No file is deleted."""
        self._dispatcher.refresh()

    def _planner(self) -> Planner:
        context = Context(
            self._options,
            self._device,
            self._cache,
            self._entropy,
            self._dispatcher.not_before,
            self._limits.shots,
        )
        return Planner(context, self._pass_manager)

    def _start(
        self, plan: Callable[[Planner], Sequence[Task]], finish: Callable[[list[Any]], Any]
    ) -> Job:
        with self._planning:
            planner = self._planner()
            tasks = plan(planner)
            if pricing := self._device.pricing:
                pricing._check_affordable(sum(self._describe(task).hqc or 0 for task in tasks))
            self._cache.keep(planner.context.entries)

        def work(job: Job) -> Any:
            with ExitStack() as stack:
                # One order for all jobs, so that no two wait for each other.
                for lock in sorted({lock for task in tasks for lock in task.locks}, key=id):
                    stack.enter_context(lock)
                steps = stack.enter_context(closing(together([task.steps() for task in tasks])))
                results = drive(steps, lambda requests: self._dispatcher.measure(requests, job))
            if job._keys:
                self._dispatcher.release(job)
                self._cache.keep(planner.context.entries, replace=False)
            for result in results:
                for message in getattr(result, "metadata", {}).get("warnings", ()):
                    job._warn(message)
            return finish(results)

        return Job(work, immediate=not any(task.locks or task.cost.shots for task in tasks))

    def _describe(self, task: Task) -> PubPlan:
        bases, fewest_rows, most_rows, shots, noise_scale = task.cost
        price = task.problem.price(noise_scale, task.labels) if task.problem else None
        hqc = price.of(most_rows, shots) if price else None
        return PubPlan(task.method, task.reason, bases, fewest_rows, most_rows, shots, hqc)


def _identify(device: Device, name: str | None) -> str:
    identity, visible = device.identity()
    if name is None and not visible:
        warnings.warn(
            f"{type(device.core).__name__} shows no backend, so the store cannot tell this device "
            "from another of its class. Pass device_name.",
            SpectralWarning,
            stacklevel=4,
        )
    return digest(identity, name)


def _entropy(seed: Seed, store: Store | None) -> int:
    if seed is None:
        return store.seed if store else secrets.randbits(52)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 52))
    if not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer or a NumPy Generator, not {type(seed).__name__}.")
    return int(seed)
