"""What both estimators share: planning a call, running it as a job, and the cache."""

import inspect
import os
import secrets
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from copy import copy
from dataclasses import fields, replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike, PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.transpiler import Target

from qiskit_spectral._errors import SpectralError, SpectralWarning, check_positive, check_type
from qiskit_spectral.analysis._acceptance import check_angles, check_readable
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allocation import NOISE_SCALES
from qiskit_spectral.budget._allowance import MIN_SHOTS, Allowance
from qiskit_spectral.circuits._length import circuit_length
from qiskit_spectral.circuits._query import Query, coerce_pub
from qiskit_spectral.devices._connection import Connection, Overrides
from qiskit_spectral.devices._device import Price
from qiskit_spectral.estimators._accounting import (
    bare_shots,
    gross_cost,
    net_budget,
    price_of_fixed_rows,
    running_rows,
)
from qiskit_spectral.estimators._backends import estimator_for
from qiskit_spectral.estimators._choice import Choice
from qiskit_spectral.estimators._intake import Intake, Obstructed
from qiskit_spectral.estimators._mistakes import explains_runtime_arguments
from qiskit_spectral.estimators._options import DAY, NoiseScale, Options, Rounds, Switch
from qiskit_spectral.estimators._transpiling import DefaultPassManager
from qiskit_spectral.execution._dispatcher import Dispatcher
from qiskit_spectral.execution._job import Job
from qiskit_spectral.execution._ledger import Ledger, reported
from qiskit_spectral.execution._requests import Steps, together, verbatim
from qiskit_spectral.execution._store import Store
from qiskit_spectral.methods._memory import Cache, Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._unmitigated import Unmitigated
from qiskit_spectral.results._plan import Plan, PubPlan
from qiskit_spectral.results._usage import Usage

Seed = int | np.random.Generator | None


class Task(NamedTuple):
    """A pub with its method, and how the method's answer becomes what the caller gets."""

    problem: Problem | None
    query: Query
    method: Method[Any]
    finish: Callable[[Any], Any]
    verbatim: bool = False
    # The seconds of a shot of a circuit that is passed through.
    length: float = 0.0

    def steps(self) -> Steps[Any]:
        return verbatim(self.method.steps()) if self.verbatim else self.method.steps()


class Bill(NamedTuple):
    """The most that a task costs, in each of the units that a service charges by."""

    shots: int
    hqc: float | None
    seconds: float | None


class MitigatingEstimator(BaseEstimatorV2):
    """An estimator that wraps another, with the options of the point method."""

    @explains_runtime_arguments
    def __init__(
        self,
        inner: BaseEstimatorV2,
        shot_budget: int | None = None,
        seed: Seed = None,
        store: str | os.PathLike[str] | None = None,
        *,
        total_budget: int | None = None,
        rounds: Rounds = 2,
        noise_scale: NoiseScale = "auto",
        twirling: Switch = "auto",
        decoupling: Switch = "auto",
        history: bool = False,
        target: Target | None = None,
        pass_manager: BasePassManager | None = None,
        max_age: float | None = DAY,
        max_cache_bytes: int = 1 << 28,
        max_job_shots: int | None = None,
        max_job_rows: int | None = None,
        circuit_price: float | None = None,
        compiles: bool | None = None,
        device_name: str | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(inner, BaseEstimatorV2):
            raise TypeError(
                f"inner must be a BaseEstimatorV2, not {type(inner).__name__}. To use a backend, "
                f"call {type(self).__name__}.from_backend(backend)."
            )
        check_type("pass_manager", pass_manager, BasePassManager)
        check_type("target", target, Target)
        check_positive("max_age", max_age)
        check_positive("max_cache_bytes", max_cache_bytes)
        check_positive("max_job_shots", max_job_shots, whole=True)
        check_positive("max_job_rows", max_job_rows, whole=True)
        check_positive("total_budget", total_budget, whole=True)
        check_type("compiles", compiles, bool)
        if circuit_price != 0:
            check_positive("circuit_price", circuit_price)
        if max_job_shots is not None and max_job_shots < MIN_SHOTS:
            raise SpectralError(f"max_job_shots must be at least {MIN_SHOTS}, the smallest row.")
        self._options = Options(
            shot_budget=shot_budget,
            noise_scale=noise_scale,
            twirling=twirling,
            decoupling=decoupling,
            history=history,
            rounds=rounds,
        )
        overrides = Overrides(
            target,
            max_job_shots,
            max_job_rows,
            device_name,
            bool(shot_budget),
            circuit_price,
            compiles,
        )
        self._connection = Connection(inner, overrides)
        self._intake = Intake(self._connection.device(), pass_manager)
        opened = None if store is None else Store(store)
        if opened:
            self._connection.check_known()
        self._entropy = _entropy(seed, opened)
        self._ledger = Ledger(total_budget)
        self._dispatcher = Dispatcher(self._connection, opened, max_age, progress)
        self._cache = Cache(max_cache_bytes)
        self._planning = threading.Lock()

    @classmethod
    def from_backend(
        cls, mode: Any, *, run_options: Mapping[str, Any] | None = None, **options: Any
    ) -> Self:
        """An estimator for a backend, which takes logical as well as transpiled circuits.

        On IBM's machines, rows go through Runtime's ``Executor`` with none of Runtime's own
        mitigation. A fake or Aer backend is simulated on the qubits in use alone.

        Args:
            mode: A ``BackendV2``, or a Runtime ``Session`` or ``Batch``.
            run_options: Keywords for the backend's own ``run``, which then gets every circuit.
            **options: Any of the constructor's. An integer ``seed`` also fixes simulated shots,
                and ``pass_manager`` is for the circuits that do not fit the backend.
        """
        seed = options.get("seed")
        shot_seed = abs(int(seed)) if isinstance(seed, Integral) else None
        inner = estimator_for(mode, shot_seed, run_options, options.get("compiles"))
        estimator = cls(inner, **options)
        manager = estimator._intake.pass_manager or DefaultPassManager(inner.target)
        estimator._intake = replace(estimator._intake, pass_manager=manager, either=True)
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        # Locks cannot be copied. A deep copy starts with an empty cache, and shares any store.
        return {name: value for name, value in vars(self).items() if name != "_planning"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _planning=threading.Lock())

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED_OPTIONS:
            raise AttributeError(
                f"{name} is fixed once an estimator is made. Make another with {name}=..., and "
                "share a store to keep what was measured. Only shot_budget and total_budget can "
                "be assigned."
            )
        super().__setattr__(name, value)

    @property
    def shot_budget(self) -> int | None:
        """The most shots of one pub. A new value takes effect at the next call."""
        return self._options.shot_budget

    @shot_budget.setter
    def shot_budget(self, shots: int | None) -> None:
        with self._planning:
            self._options = replace(self._options, shot_budget=shots)
            self._reconnect(self._connection.capped(shots is not None))

    @property
    def total_budget(self) -> int | None:
        """The most shots of all calls, past ones included. It can be assigned at any time.

        Copies made while it is set share it, and :attr:`usage`. Pickles cannot, and warn.
        """
        return self._ledger.total_budget

    @total_budget.setter
    def total_budget(self, shots: int | None) -> None:
        check_positive("total_budget", shots, whole=True)
        self._ledger.total_budget = shots

    @property
    def inner(self) -> BaseEstimatorV2:
        """The estimator that is wrapped."""
        return self._connection.estimator

    @property
    def default_precision(self) -> float:
        """That of the inner estimator, which qiskit-algorithms asks for."""
        device = self._connection.device()
        return device.default_shots**-0.5 if device.default_precision != 0 else 0.0

    @property
    def usage(self) -> Usage:
        """The ``shots``, ``jobs`` and ``seconds`` of all calls so far."""
        ledger, seconds = self._ledger, None
        if timing := self._connection.device().costs.timing:
            seconds = (timing.clock and reported(timing.clock)) or ledger.seconds()
        return Usage(ledger.shots, ledger.jobs, seconds)

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> Job:
        """Estimate mitigated expectation values, as any ``BaseEstimatorV2`` does.

        Pubs are checked and planned before this returns, and measured on a thread of their own.

        Raises:
            SpectralError: If a pub is refused. No shot has then been spent.
        """
        coerced = [coerce_pub(pub, precision) for pub in pubs]
        return self._start(
            lambda memory: [self._task(pub, memory) for pub in coerced],
            lambda results: PrimitiveResult(results, metadata={"version": 2}),
        )

    def plan(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> Plan:
        """The method, the most that :meth:`run` would spend, and what to expect. Nothing is run."""
        coerced = [coerce_pub(pub, precision) for pub in pubs]
        with self._planning:
            memory = self._memory()
            tasks = [self._task(pub, memory) for pub in coerced]
            # Keeping the analysis makes the run use the same transpiled circuit.
            kinds = Problem, Obstructed
            self._cache.keep({k: e for k, e in memory.entries.items() if isinstance(e, kinds)})
            plans = [self._describe(task) for task in tasks]
        timing = self._connection.device().costs.timing
        return Plan(plans, by_the_clock=bool(timing and timing.clock))

    def refresh(self) -> None:
        """Stop using what has been measured, as after a recalibration. No file is deleted."""
        self._dispatcher.refresh()

    def _task(self, pub: EstimatorPub, memory: Memory) -> Task:
        """The pipeline, as far as the first shot."""
        problem = self._intake.read(pub.circuit, memory, insist=self._options.named)
        if isinstance(problem, Obstructed):
            return self._passed_through(pub, problem)
        query = Query.of(pub, problem.physical)
        method = self._choice(problem, query, memory).for_values()
        return Task(problem, query, method, lambda answer: answer.result(query))

    def _choice(self, problem: Problem, query: Query, memory: Memory) -> Choice:
        device, allowance = self._connection.device(), self._allowance(problem, query)
        return Choice(problem, query, device, allowance, self._options, memory)

    def _passed_through(self, pub: EstimatorPub, obstructed: Obstructed) -> Task:
        query, device = obstructed.query(pub), self._connection.device(verbatim=True)
        check_angles(obstructed.circuit, query.points, device.target, device.limits.strict)
        length = circuit_length(obstructed.circuit, device.target, query.points)
        allowance = self._allowance(None, query, verbatim=True, length=length)
        method = Unmitigated(obstructed.circuit, query, allowance, obstructed.cause)
        return Task(None, query, method, lambda answer: answer.result(query), True, length)

    def _memory(self) -> Memory:
        if (connection := self._connection.current()) is not self._connection:
            self._reconnect(connection)
        holds = self._dispatcher.holds if self._dispatcher.has_store else None
        return Memory(self._cache, self._entropy, self._dispatcher.not_before, holds=holds)

    def _reconnect(self, connection: Connection) -> None:
        if not connection.has_noise_of(self._connection):
            # A copy is empty. Calls at work keep the old one.
            self._cache = copy(self._cache)
        self._connection = connection
        self._intake = replace(self._intake, device=connection.device())
        self._dispatcher = self._dispatcher.reconnected(connection)

    def _allowance(
        self, problem: Problem | None, query: Query, verbatim: bool = False, length: float = 0.0
    ) -> Allowance:
        device = self._connection.device(verbatim).running(length)
        if problem:
            scale = self._options.fixed_noise_scale or max(NOISE_SCALES)
            device = running_rows(device, problem, scale)
        check_readable(query.weights, device.target)
        budget = net_budget(self._options.shot_budget, device)
        price = self._price(problem, query, 1) or price_of_fixed_rows(device)
        return Allowance.of(query, budget, device, price)

    def _price(self, problem: Problem | None, query: Query, noise_scale: float) -> Price | None:
        if problem is None or (prices := self._connection.device().costs.prices) is None:
            return None
        return prices.price(problem.program(noise_scale), tuple(query.weights))

    def _start(
        self, plan: Callable[[Memory], Sequence[Task]], finish: Callable[[list[Any]], Any]
    ) -> Job:
        with self._planning:
            tasks = plan(memory := self._memory())
            bills = [self._bill(task) for task in tasks]
            if prices := self._connection.device().costs.prices:
                prices.check_affordable(sum(bill.hqc or 0 for bill in bills))
            for task, bill in zip(tasks, bills, strict=True):
                if (
                    task.problem
                    and bill.shots
                    and (check := self._connection.device().limits.check)
                ):
                    check(task.problem.program(), list(task.query.weights), bill.shots)
            foreseen = [
                task.method.forecast(figures=False).warnings if bill.shots else ()
                for task, bill in zip(tasks, bills, strict=True)
            ]
            # Before anything is set aside, since a warning may be turned into an error.
            for message in (told := dict.fromkeys(text for own in foreseen for text in own)):
                warnings.warn(message, SpectralWarning, stacklevel=3)
            tab = self._ledger.open(sum(bill.shots for bill in bills))
            self._cache.keep(memory.entries)
            methods, dispatcher = [task.method for task in tasks], self._dispatcher

        def work(job: Job) -> Any:
            with closing(tab), ExitStack() as stack:
                # One order for all jobs, so that no two wait for each other.
                for lock in sorted({lock for own in methods for lock in own.locks}, key=id):
                    stack.enter_context(lock)
                steps = stack.enter_context(closing(together([task.steps() for task in tasks])))
                answers = dispatcher.serve(steps, job, tab)
            if any(own.locks for own in methods):
                memory.cache.keep(memory.entries, replace=False)
            results = [task.finish(own) for task, own in zip(tasks, answers, strict=True)]
            for result, messages in zip(results, foreseen, strict=True):
                metadata = getattr(result, "metadata", {})
                if messages:
                    metadata["warnings"] = [
                        *dict.fromkeys([*messages, *metadata.get("warnings", ())])
                    ]
                for message in metadata.get("warnings", ()):
                    if message not in told:
                        job._warn(message)
            return finish(results)

        return Job(work, immediate=not any(own.locks or own.cost.shots for own in methods))

    def _bill(self, task: Task) -> Bill:
        cost, device = task.method.cost, self._connection.device(task.verbatim)
        device = device.running(task.length)
        if task.problem:
            device = running_rows(device, task.problem, cost.noise_scale)
        price = self._price(task.problem, task.query, cost.noise_scale)
        rounds = 1 if task.problem is None else self._options.rounds
        jobs, shots = gross_cost(cost, device, self._options.shot_budget, rounds)
        return Bill(
            shots,
            price.of(cost.most_rows, cost.shots) if price else None,
            device.costs.timing.of(jobs, cost.most_rows, shots) if device.costs.timing else None,
        )

    def _describe(self, task: Task) -> PubPlan:
        method, bill = task.method, self._bill(task)
        forecast = method.forecast()
        return PubPlan(
            method.name,
            method.reason,
            method.cost.bases,
            method.cost.fewest_rows,
            method.cost.most_rows,
            *bill,
            bare_shots(task.query, self._connection.device(verbatim=True)),
            forecast.signal,
            forecast.error,
            forecast.warnings if bill.shots else (),
        )


_FIXED_OPTIONS = frozenset(
    {
        *inspect.signature(MitigatingEstimator.__init__).parameters,
        *(f.name for f in fields(Options)),
        "run_options",
    }
    - {"self", "shot_budget", "total_budget"}
)


def _entropy(seed: Seed, store: Store | None) -> int:
    if seed is None:
        return store.seed if store else secrets.randbits(52)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 52))
    if not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer or a NumPy Generator, not {type(seed).__name__}.")
    return int(seed)
