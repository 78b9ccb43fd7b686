"""Hosted machines, through Quantinuum Nexus. This has run only against a local stand-in."""

import json
import math
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from qiskit_spectral._errors import SpectralError, needs_extra
from qiskit_spectral._hashing import digest
from qiskit_spectral.devices._failures import described
from qiskit_spectral.devices._throttling import patiently
from qiskit_spectral.execution._job import Job
from qiskit_spectral.quantinuum._compiler import MAX_JOB_PROGRAMS, Readout, Run
from qiskit_spectral.quantinuum._emulator import Sampler

with needs_extra("nexus"):
    import qnexus
    from pytket.backends.backend_exceptions import InvalidResultType

_DEFAULT_PROJECT = "qiskit-spectral"
# Nexus stops a program at its cap, so the cap is this much above our estimate of its cost.
_MARGIN = 1.1


@dataclass(eq=False)
class _NexusSubmission:
    """A Nexus job, the key of each of its runs, and the credits set aside for each."""

    reference: Any
    keys: Sequence[str]
    caps: Sequence[float]

    def job_id(self) -> str:
        return str(self.reference.id)

    def cancel(self) -> None:
        qnexus.jobs.cancel(self.reference)


class NexusMachine:
    """Submits runs while their cost, over all calls, stays within ``max_cost``.

    Shots that a failed call got, and its jobs still in flight, go to the next call for those runs.
    """

    # The service knows each machine's size, and checks it when it compiles.
    max_qubits = math.inf

    def __init__(
        self,
        name: str,
        project: str | None,
        max_cost: float,
        user_group: str | None,
        attempt_batching: bool,
    ) -> None:
        batching: dict[str, Any] = {"attempt_batching": True, "max_batch_cost": max_cost}
        self._config = qnexus.QuantinuumConfig(
            device_name=name,
            no_opt=True,
            allow_implicit_swaps=False,
            **(batching if attempt_batching else {}),
        )
        self._project, self._user_group = project, user_group
        self._max_cost, self._committed = max_cost, 0.0
        self._left_over: dict[str, Readout] = {}
        self._in_flight: list[_NexusSubmission] = []
        self._known_ids: set[str] = set()
        self._lock = threading.Lock()

    def check_affordable(self, cost: float) -> None:
        if cost and self._committed + cost > self._max_cost:
            raise SpectralError(
                f"This call costs up to {cost:,.1f} HQC, and {self._committed:,.1f} of "
                f"max_cost={self._max_cost:g} are used. Raise max_cost, or ask for fewer shots."
            )

    def accept(self, runs: Sequence[Run]) -> Sampler:
        wanted = dict(zip(_keys(runs), runs, strict=True))
        with self._lock:
            earlier = [sent for sent in self._in_flight if not wanted.keys().isdisjoint(sent.keys)]
            coming = {key for sent in earlier for key in sent.keys}
            owed = _missing(
                {k: run for k, run in wanted.items() if k not in coming}, self._left_over
            )
            self.check_affordable(cost := sum(run.hqc for run in owed.values()))
            self._committed += cost
            self._in_flight = [sent for sent in self._in_flight if sent not in earlier]
            held = {key: self._left_over.pop(key) for key in wanted if key in self._left_over}

        def sample(job: Job) -> list[Readout]:
            flying, reserved = list(earlier), cost
            try:
                for submission in earlier:
                    job._adopt(submission)
                self._collect(flying, wanted, held, job)
                missing = list(_missing(wanted, held).items())
                share, reserved = reserved, 0.0
                self._submit(missing, share, flying, job)
                self._check_whole(self._collect(flying, wanted, held, job), wanted, held)
                return [held.pop(key) for key in wanted]
            finally:
                with self._lock:
                    self._committed -= reserved
                    self._left_over |= held
                    self._in_flight += flying

        return sample

    def follow(self, job: Any, note: Callable[[list[str]], None]) -> None:
        """Each id is noted with the keys of its runs, by which a rerun knows its results."""
        if isinstance(job, Job):
            job._watch(lambda jobs: note([" ".join([sent.job_id(), *sent.keys]) for sent in jobs]))

    def resume(
        self, ids: Sequence[str], estimator: Any, pubs: Sequence[Any], precision: float | None
    ) -> Any:
        for name, *keys in map(str.split, ids):
            if name not in self._known_ids:
                with suppress(qnexus.exceptions.ZeroMatches):
                    found = _NexusSubmission(qnexus.jobs.get(id=name), keys, [0.0] * len(keys))
                    with self._lock:
                        self._known_ids.add(name)
                        self._in_flight.append(found)
        return estimator.run(pubs, precision=precision)

    def behind_wrapper(self) -> "NexusMachine":
        return self

    def _submit(
        self,
        runs: Sequence[tuple[str, Run]],
        reserved: float,
        flying: list[_NexusSubmission],
        job: Job,
    ) -> None:
        """Start as many jobs as the runs need, and add each to ``flying``."""
        with self._lock:
            self._committed -= reserved
            self.check_affordable(cost := sum(run.hqc for _, run in runs))
            margin = min(_MARGIN, (self._max_cost - self._committed) / cost) if runs else 0.0
            self._committed += (unspent := margin * cost)
        try:
            for start in range(0, len(runs), MAX_JOB_PROGRAMS):
                keys, taken = zip(*runs[start : start + MAX_JOB_PROGRAMS], strict=True)
                caps = [margin * run.hqc for run in taken]
                flying.append(
                    submission := _NexusSubmission(self._start(taken, caps, job), keys, caps)
                )
                unspent -= sum(caps)
                self._known_ids.add(submission.job_id())
                job._adopt(submission)
        finally:
            with self._lock:
                self._committed -= unspent

    def _start(self, runs: Sequence[Run], caps: list[float], job: Job) -> Any:
        name = f"qiskit-spectral {job.job_id()}"
        active = None if self._project else qnexus.context.get_active_project()
        project = active or qnexus.projects.get_or_create(name=self._project or _DEFAULT_PROJECT)
        uploaded = [
            qnexus.circuits.upload(circuit=run.circuit, project=project, name=f"{name} {index}")
            for index, run in enumerate(runs)
        ]
        common: dict[str, Any] = {"backend_config": self._config, "name": name, "project": project}
        common["user_group"] = self._user_group
        compiled = qnexus.compile(programs=uploaded, optimisation_level=0, timeout=None, **common)
        shots = [run.shots for run in runs]

        def execute() -> Any:
            job._check_running()
            return qnexus.start_execute_job(list(compiled), shots, max_cost=caps, **common)

        return patiently(execute)

    def _collect(
        self,
        flying: list[_NexusSubmission],
        wanted: dict[str, Run],
        held: dict[str, Readout],
        job: Job,
    ) -> list[str]:
        """Move every shot of these jobs into ``held``, and return how any of them failed."""
        faults = []
        while flying:
            submission = flying[0]
            try:
                has_failed = False
                try:
                    qnexus.jobs.wait_for(submission.reference)
                except qnexus.exceptions.JobError as error:
                    has_failed = True
                    faults.append(f"Nexus job {submission.job_id()} ended early: {error}.")
                items: list[Any] = list(
                    qnexus.jobs.results(submission.reference, allow_incomplete=True)
                )
                if len(items) != len(submission.keys):
                    if not has_failed:
                        raise ValueError(f"it has {len(items)} results, not {len(submission.keys)}")
                    # None of them can be matched to its program, and each may have cost its cap.
                    faults.append(f"Nexus job {submission.job_id()} has {len(items)} results.")
                    items = [SimpleNamespace(cost=cap) for cap in submission.caps]
                readouts = [
                    _read(item, wanted.get(key), has_failed)
                    for key, item in zip(submission.keys, items, strict=True)
                ]
            except Exception as error:
                raise SpectralError(
                    f"Nexus job {submission.job_id()} could not be read ({described(error)}). The "
                    "same call will collect it, and not pay for it again. To give it up, make a "
                    "new QuantinuumEstimator, and call refresh() on any estimator with a store."
                ) from error
            job._close(flying.pop(0))
            # A program that left no shots may still have been billed.
            billed = sum(
                readout.hqc if readout else getattr(item, "cost", None) or 0.0
                for readout, item in zip(readouts, items, strict=True)
            )
            with self._lock:
                self._committed += billed - sum(submission.caps)
            for key, readout in zip(submission.keys, readouts, strict=True):
                if readout and (before := held.get(key)):
                    readout = Readout(
                        np.vstack([before.bits, readout.bits]), before.hqc + readout.hqc
                    )
                if readout:
                    held[key] = readout
        return faults

    @staticmethod
    def _check_whole(faults: list[str], wanted: dict[str, Run], held: dict[str, Readout]) -> None:
        if missing := _missing(wanted, held):
            shots = sum(run.shots for run in missing.values())
            count = (
                f"{len(missing)} of {len(wanted)} circuits came back with {shots:,} shots too few."
            )
            advice = "What did arrive is kept, so the same call pays only for the rest."
            raise SpectralError(" ".join([*faults, count, advice]))


def _keys(runs: Sequence[Run]) -> list[str]:
    """A name for each run that is the same in every process. Equal runs are numbered."""
    seen: Counter[str] = Counter()
    keys = []
    for circuit, shots in runs:
        seen[content := json.dumps([circuit.to_dict()["commands"], shots])] += 1
        keys.append(digest(content, seen[content])[:16])
    return keys


def _missing(wanted: dict[str, Run], held: dict[str, Readout]) -> dict[str, Run]:
    """Each run that is short of shots, with the number that it lacks."""
    lacking = {k: run.shots - (len(held[k].bits) if k in held else 0) for k, run in wanted.items()}
    return {key: wanted[key]._replace(shots=shots) for key, shots in lacking.items() if shots > 0}


def _read(item: Any, run: Run | None, has_failed: bool) -> Readout | None:
    """None for a program that never ran, or that failed and left a result without shots."""
    if not hasattr(item, "download_result"):
        return None
    result = item.download_result()
    try:
        bits = result.get_shots(run.circuit.bits if run else None)
    except InvalidResultType:
        return None
    except ValueError:
        # These shots cannot be read, which does not say that a complete job has none.
        if has_failed:
            return None
        raise
    estimate = run._replace(shots=len(bits)).hqc if run else 0.0
    return Readout(bits, estimate if (cost := getattr(item, "cost", None)) is None else cost)
