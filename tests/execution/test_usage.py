"""What has been spent, and the cap on it."""

import pytest

from benchmarks.problems import RING, qaoa
from qiskit_spectral import CliffordDataRegression, SpectralError, SpectralEstimator
from tests.execution.test_jobs import queueing
from tests.helpers import noisy, rotation, run

PUB = (*qaoa(RING), [1, 2])


def test_usage_is_what_the_device_counted(primitive):
    estimator = primitive(device := noisy(), seed=0)
    before = estimator.usage
    results = [run(estimator, *PUB, precision=0.05), run(estimator, rotation(), "ZI", [1])]
    usage = estimator.usage
    assert (before.shots, before.jobs, before.seconds) == (0, 0, 0)
    assert usage.shots == device.shots == sum(own.metadata["shots"] for own in results)
    assert usage.jobs == len(device.jobs)
    assert usage.seconds == pytest.approx(2 * usage.jobs + 0.35e-3 * usage.shots)


def test_a_call_that_could_pass_the_total_budget_is_refused_before_its_first_job():
    estimator = CliffordDataRegression(device := noisy(), 10_000, total_budget=25_000)
    run(estimator, *PUB), run(estimator, *PUB)
    jobs = len(device.jobs)
    with pytest.raises(SpectralError, match="total_budget=25000"):
        estimator.run([PUB])
    assert len(device.jobs) == jobs


def test_cached_answers_need_no_budget_and_no_time():
    estimator = SpectralEstimator(noisy(), 30_000, total_budget=30_000)
    run(estimator, *PUB)
    assert estimator.plan([PUB]).seconds == 0
    assert run(estimator, *PUB).metadata["shots"] == 0
    with pytest.raises(SpectralError, match="total_budget"):
        estimator.diagnose(*PUB[:2])


def test_calls_at_work_together_cannot_pass_the_total_budget(primitive):
    device, gate, _ = queueing()
    estimator = primitive(device, 20_000, total_budget=30_000)
    job = estimator.run([PUB])
    with pytest.raises(SpectralError, match="total_budget"):
        estimator.run([(rotation(), "ZI", [1])])
    gate.set()
    job.result()


@pytest.mark.parametrize("total", [0, -1, 1.5, "many"])
def test_a_bad_total_budget_is_named(primitive, total):
    with pytest.raises(SpectralError, match="total_budget"):
        primitive(noisy(), total_budget=total)
