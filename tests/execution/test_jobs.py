"""Our job, the inner jobs, and failures."""

import pickle
import sys
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.providers import JobStatus

from benchmarks.devices import FinishedJob
from benchmarks.problems import RING, qaoa
from qiskit_spectral import SpectralError, SpectralEstimator, SpectralWarning
from qiskit_spectral.devices import _throttling
from qiskit_spectral.devices._device import Device, Identity
from qiskit_spectral.execution import _progress
from qiskit_spectral.execution._batches import pack
from qiskit_spectral.execution._requests import Part, Request
from tests.helpers import Faulty, noisy, rotation, run

PUB = (*qaoa(RING), [[1, 2], [3, 4]])
SMALL_JOBS = {"shot_budget": 40_000, "seed": 0, "max_job_rows": 10}


class Queued(FinishedJob):
    """Holds its result back until ``gate`` opens."""

    def __init__(self, job, gate):
        super().__init__(job.result())
        self.gate, self.was_cancelled = gate, False

    def result(self):
        assert self.gate.wait(30)
        return super().result()

    def cancel(self):
        self.was_cancelled = True


def queueing():
    gate, jobs = threading.Event(), []

    def hold(_, start):
        jobs.append(Queued(start(), gate))
        return jobs[-1]

    return Faulty(noisy(), hold), gate, jobs


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_jobs_are_all_submitted_before_any_is_awaited(primitive):
    device, gate, inner_jobs = queueing()
    job = primitive(device, **SMALL_JOBS).run([PUB])
    wait_until(lambda: len(inner_jobs) > 1)
    assert job.status() == JobStatus.RUNNING
    gate.set()
    job.result()
    assert job.status() == JobStatus.DONE
    assert job.inner_job_ids == [own.job_id() for own in inner_jobs]


def test_cancel_reaches_the_inner_jobs(primitive):
    device, gate, inner_jobs = queueing()
    estimator = primitive(device, 50_000, seed=0)
    job = estimator.run([PUB])
    wait_until(lambda: job.inner_job_ids)
    assert job.cancel()
    assert inner_jobs[0].was_cancelled
    assert job.status() == JobStatus.CANCELLED
    with pytest.raises(CancelledError):
        job.result()
    gate.set()
    cancelled = device.inner.shots
    assert run(estimator, *PUB).metadata["shots"] == device.inner.shots - cancelled


@pytest.mark.filterwarnings("ignore:Mitigation is not expected")
def test_jobs_keep_to_the_limits_and_to_one_precision(primitive):
    estimator = primitive(device := noisy(), 40_000, max_job_shots=5_000, max_job_rows=12)
    estimator.run([PUB, (*qaoa(RING[:2]), [1, 2], 0.05)]).result()
    for pubs in device.jobs:
        (precision,) = {pub.precision for pub in pubs}
        rows = sum(pub.parameter_values.size for pub in pubs)
        assert rows <= 12
        assert rows * round(precision**-2) <= 5_000


def test_every_job_of_a_round_holds_the_same_mix_of_rows(primitive):
    run(primitive(whole := noisy(), 40_000, seed=0, noise_scale=3), *PUB)
    run(primitive(cut := noisy(), 40_000, seed=0, noise_scale=3, max_job_rows=100), *PUB)
    wanted = np.array([pub.parameter_values.size for pub in whole.jobs[0]])
    jobs = -(-wanted.sum() // 100)
    assert 1 < jobs <= wanted.min()
    for pubs in cut.jobs[:jobs]:
        assert np.all(np.abs([pub.parameter_values.size for pub in pubs] - wanted / jobs) < 1)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=6), st.integers(1, 50), st.integers(1, 99))
def test_packing_keeps_to_the_limits_and_loses_no_row(sizes, rows, layers):
    circuit = rotation()
    requests = [Request("", circuit, ("ZI",), np.zeros((size, 1)), 0.1) for size in sizes]
    device = Device(None, Identity(str)).with_limits(
        job_rows=rows, job_shots=3_000, job_layers=2 * layers
    )
    batches = list(pack([Part(own, np.arange(len(own.values))) for own in requests], device))
    assert max(batch.rows for batch in batches) <= min(rows, 30, layers)
    for request in requests:
        found = [own.rows for batch in batches for own in batch.parts if own.request is request]
        assert sorted(np.concatenate(found)) == list(range(len(request.values)))


def test_a_finished_job_can_be_pickled(primitive):
    job = primitive(noisy(), 20_000, seed=0).run([PUB])
    copy = pickle.loads(pickle.dumps(job))
    assert copy.result()[0].data.evs.tolist() == job.result()[0].data.evs.tolist()
    assert (copy.job_id(), copy.inner_job_ids) == (job.job_id(), job.inner_job_ids)
    assert copy.done()


def test_a_failed_or_cancelled_job_stays_so_when_pickled(primitive):
    failed = primitive(Faulty(noisy(), lambda _, start: raising(start))).run([PUB])
    with pytest.raises(SpectralError, match="line is down"):
        pickle.loads(pickle.dumps(failed)).result()
    device, gate, _ = queueing()
    (cancelled := primitive(device).run([PUB])).cancel()
    gate.set()
    assert pickle.loads(pickle.dumps(cancelled)).cancelled()


def raising(start):
    raise ConnectionError("the line is down")


def with_values(change):
    def spoil(start):
        results = start().result()
        for result in results:
            result._data = type(result.data)(evs=change(result.data.evs))
        return FinishedJob(results)

    return spoil


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (raising, "ConnectionError: the line is down"),
        (with_values(lambda evs: evs * np.nan), "NaN"),
        (with_values(np.ravel), "shape"),
    ],
)
def test_a_failed_job_shows_its_cause_and_a_retry_pays_for_the_rest(primitive, spoil, cause):
    device = Faulty(meter := noisy(), lambda n, start: spoil(start) if n == 3 else start())
    estimator = primitive(device, **SMALL_JOBS)
    job = estimator.run([PUB])
    with pytest.raises(SpectralError, match=cause) as caught:
        job.result()
    assert job.status() == JobStatus.ERROR
    assert caught.value.__cause__ is not None

    arrived = [pubs for n, pubs in enumerate(meter.jobs, 1) if n != 3]
    paid = sum(round(p.precision**-2) * p.parameter_values.size for pubs in arrived for p in pubs)
    result = run(estimator, *PUB)
    assert 0 < result.metadata["shots"] <= 40_000 - paid
    assert np.isfinite(result.data.evs).all()


class Unreachable(FinishedJob):
    """Gives no result while ``faults`` has any, and ``word`` as its status."""

    def __init__(self, job, faults, word):
        super().__init__(job.result())
        self.faults, self.status = faults, lambda: word

    def result(self):
        if self.faults:
            raise self.faults[0]
        return super().result()


@pytest.mark.parametrize(("word", "kept"), [("PENDING", True), ("DONE", True), ("failed", False)])
def test_any_estimators_job_is_asked_again_unless_it_says_that_it_failed(word, kept):
    faults = [ConnectionError("the line is down")]
    device = Faulty(meter := noisy(), lambda _, start: Unreachable(start(), faults, word))
    estimator = SpectralEstimator(device, 9_000, seed=0)
    with pytest.raises(SpectralError, match="the line is down"):
        run(estimator, rotation(), "ZI", [1])
    faults.clear()
    run(estimator, rotation(), "ZI", [1])
    assert (meter.shots <= 9_000) == kept


def test_a_finished_job_of_an_unknown_estimator_is_given_up_aloud_at_the_second_try():
    def first_is_broken(number, start):
        return Unreachable(start(), [TypeError("a bug")] * (number == 1), JobStatus.DONE)

    estimator = SpectralEstimator(Faulty(noisy(), first_is_broken), 9_000, seed=0)
    with pytest.raises(SpectralError, match="a bug"):
        run(estimator, rotation(), "ZI", [1])
    with pytest.warns(SpectralWarning, match="a bug.*run again"):
        assert run(estimator, rotation(), "ZI", [1]).data.evs == pytest.approx(np.cos(1), abs=0.1)


@pytest.mark.parametrize("cancel", [lambda: False, lambda: raising(None)])
def test_a_failed_cancel_is_not_reported_as_done(cancel):
    device, gate, inner_jobs = queueing()
    job = SpectralEstimator(device, 9_000, rounds=1).run([(rotation(), "ZI", [1])])
    wait_until(lambda: job.inner_job_ids)
    inner_jobs[0].cancel, inner_jobs[0].status = cancel, lambda: JobStatus.QUEUED
    with pytest.warns(SpectralWarning, match=f"did not cancel {inner_jobs[0].job_id()}"):
        assert not job.cancel()
    gate.set()


def too_many(number, start):
    raise RuntimeError("Failed to run program: 429 Too Many Requests")


def test_the_wait_after_a_429_is_shown_and_can_be_cancelled(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.01)
    monkeypatch.setattr(_throttling, "WAITS", [600])
    estimator = SpectralEstimator(device := Faulty(noisy(), too_many), 9_000, progress=True)
    job = estimator.run([pub := (rotation(), "ZI", [1])])
    wait_until(lambda: "rate limit" in capsys.readouterr().err)
    assert job.cancel()
    device.spoil = lambda number, start: start()
    # This waits for the first call to let go of the landscape.
    estimator.run([pub]).result(30)
    assert device.inner.shots <= 9_000


def test_a_service_that_never_takes_a_job_ends_the_call(monkeypatch):
    monkeypatch.setattr(_throttling, "WAITS", [0, 0])
    with pytest.raises(SpectralError, match=r"one too many.*429"):
        run(SpectralEstimator(device := Faulty(noisy(), too_many), 9_000), rotation(), "ZI", [1])
    assert device.calls == 3


@pytest.mark.parametrize("text", ["429 circuits are too many", "job 14290 failed", "error 4290"])
def test_another_refusal_is_not_waited_out(text):
    assert not _throttling.is_throttled(ValueError(text))


def test_a_refusal_by_one_of_our_own_backends_is_not_wrapped(primitive):
    refusal = SpectralError("Too wide to simulate.")

    def refuse(number, start):
        raise refusal

    with pytest.raises(SpectralError) as caught:
        run(primitive(Faulty(noisy(), refuse)), *PUB)
    assert caught.value is refusal


def test_an_interrupt_keeps_what_was_submitted(primitive):
    def interrupt(number, start):
        if number == 3:
            raise KeyboardInterrupt
        return start()

    estimator = primitive(Faulty(meter := noisy(), interrupt), **SMALL_JOBS)
    with pytest.raises(KeyboardInterrupt):
        run(estimator, *PUB)
    assert len(meter.jobs) == 2
    run(estimator, *PUB)
    assert 39_000 < meter.shots <= 40_000


@pytest.mark.parametrize(
    ("progress", "in_jupyter", "shown"),
    [(True, False, True), (None, True, True), (None, False, False), (False, True, False)],
)
def test_slow_work_shows_progress(primitive, progress, in_jupyter, shown, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.01)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if in_jupyter:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    device, gate, inner_jobs = queueing()
    job = primitive(device, progress=progress).run([PUB])
    wait_until(lambda: inner_jobs)
    time.sleep(0.3)
    gate.set()
    job.result()
    assert ("Measuring" in capsys.readouterr().err) == shown
