"""Hosted machines, against a stand-in with Nexus's signatures, limits and failures."""

import inspect
import itertools
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import qnexus
from numpy.testing import assert_allclose
from pytket import OpType
from pytket.backends.backendresult import BackendResult
from pytket.utils import OutcomeArray
from pytket_pecos import Emulator
from qiskit import QuantumCircuit

from qiskit_spectral import SpectralError, SpectralEstimator
from qiskit_spectral.quantinuum import QuantinuumEstimator
from tests.helpers import rotation, run

pytestmark = pytest.mark.filterwarnings("ignore:Mitigation is not expected")
PUB = (rotation(), "ZI", [[0.5], [1], [2]], 0.1)


class Nexus:
    """``delivers(index, shots)`` says how many shots a new job's program gets, or None."""

    def __init__(self, monkeypatch):
        self.jobs, self.calls, self.outage, self.price = [], {}, None, 5.25
        self.delivers = lambda index, shots: shots
        self._seeds = itertools.count()
        for module, name, answer in [
            (qnexus.projects, "get_or_create", lambda name: name),
            (qnexus.circuits, "upload", lambda circuit, **_: circuit),
            (qnexus, "compile", lambda programs, **_: programs),
            (qnexus, "start_execute_job", self._start),
            (qnexus.jobs, "get", lambda id: self.jobs[int(id)]),
            (qnexus.jobs, "wait_for", self._wait),
            (qnexus.jobs, "results", self._results),
        ]:
            monkeypatch.setattr(module, name, self._checked(getattr(module, name), name, answer))

    @property
    def shots(self):
        return sum(shots or 0 for job in self.jobs for shots in job.got)

    def sample(self, circuit, shots):
        return Emulator(circuit, qsim="state-vector", seed=next(self._seeds)).run(shots)

    def _checked(self, real, name, answer):
        def call(*args, **kwargs):
            self.calls[name] = arguments = inspect.signature(real).bind(*args, **kwargs).arguments
            return answer(**arguments)

        return call

    def _start(self, programs, n_shots, **_):
        if len(programs) > 300:
            raise qnexus.exceptions.ResourceCreateFailed(message="too many", status_code=422)
        got = [self.delivers(index, shots) for index, shots in enumerate(n_shots)]
        properties = dict(qnexus.context.get_active_properties())
        job = SimpleNamespace(id=len(self.jobs), programs=programs, got=got, properties=properties)
        self.jobs.append(job)
        return job

    def _wait(self, job):
        if self.outage:
            raise self.outage
        if None in job.got:
            raise qnexus.exceptions.JobError("Job has run out of account credits")

    def _results(self, job, allow_incomplete=False):
        assert allow_incomplete or None not in job.got
        return [self._item(*work) for work in zip(job.programs, job.got, strict=True)]

    def _item(self, circuit, shots):
        if shots is None:
            return SimpleNamespace(last_status="DEPLETED")
        result = cache(
            lambda: BackendResult(shots=self.sample(circuit, shots), c_bits=circuit.bits)
        )
        return SimpleNamespace(download_result=result, cost=self.price)


@pytest.fixture
def nexus(monkeypatch):
    return Nexus(monkeypatch)


def hosted(max_cost=10_000, **options):
    return QuantinuumEstimator("H2-1", max_cost=max_cost, **options)


def test_a_hosted_machine(nexus):
    job = hosted(50).run([(rotation(), ["ZI", "XX"], [1], 0.05)])
    assert_allclose(job.result()[0].data.evs, [np.cos(1), np.sin(1)], atol=0.15)
    assert job.inner_job_ids == ["0"]
    assert nexus.calls["compile"]["optimisation_level"] == 0
    submitted = nexus.calls["start_execute_job"]
    assert (submitted["backend_config"].device_name, submitted["project"]) == (
        "H2-1",
        "qiskit-spectral",
    )
    assert submitted["programs"][0].n_gates_of_type(OpType.CX) == 0


def test_a_job_holds_at_most_300_programs(nexus):
    nexus.sample = lambda _, shots: OutcomeArray.from_readouts(np.zeros((shots, 1), dtype=int))
    pub = (QuantumCircuit(1), "Z", np.zeros((301, 0)), 0.5)
    assert run(hosted(), *pub).data.evs.tolist() == [1] * 301
    assert [len(job.programs) for job in nexus.jobs] == [300, 1]


@pytest.mark.parametrize(
    ("delivers", "cause"),
    [
        (lambda index, shots: None if index == 1 else shots, "account credits"),
        (lambda index, shots: 60 if index == 1 else shots, "1 of 3 circuits .* 40 shots too few"),
    ],
)
def test_missing_shots_are_reported_and_a_retry_pays_for_them_alone(nexus, delivers, cause):
    estimator, whole = hosted(), nexus.delivers
    nexus.delivers = delivers
    with pytest.raises(SpectralError, match=cause):
        run(estimator, *PUB)
    nexus.delivers = whole
    assert_allclose(run(estimator, *PUB).data.evs, np.cos([0.5, 1, 2]), atol=0.3)
    assert (nexus.shots, len(nexus.jobs[1].programs)) == (300, 1)


def test_a_job_that_could_not_be_read_is_collected_by_a_retry(nexus):
    estimator, nexus.outage = hosted(20), ConnectionError("the line is down")
    with pytest.raises(SpectralError, match="job 0 could not be read"):
        run(estimator, *PUB)
    nexus.outage = None
    run(estimator, *PUB)
    assert len(nexus.jobs) == 1


@pytest.mark.parametrize("partly", [False, True])
def test_the_next_process_collects_a_job_and_pays_only_for_what_it_lacks(nexus, partly, tmp_path):
    def program():
        estimator = SpectralEstimator(hosted(), 1_500, store=tmp_path, noise_scale=1)
        return estimator.run([(rotation(), "ZI", [1])])

    whole, nexus.outage = nexus.delivers, ConnectionError()
    nexus.delivers = lambda index, shots: None if partly and index % 2 else shots
    with pytest.raises(SpectralError):
        program().result()
    nexus.delivers, nexus.outage = whole, None
    job = program()
    assert job.result()[0].data.evs == pytest.approx(np.cos(1), abs=0.2)
    assert 1_400 < nexus.shots <= 1_500
    assert sorted(job.inner_job_ids) == [str(own.id) for own in nexus.jobs]


def test_the_callers_project_properties_and_group_reach_the_service(nexus):
    inner = hosted(user_group="lab", attempt_batching=True)
    with qnexus.context.using_project("mine"), qnexus.context.using_properties(sample="a"):
        run(SpectralEstimator(inner, 600, noise_scale=1), rotation(), "ZI", [1])
    submitted = nexus.calls["start_execute_job"]
    assert (submitted["project"], submitted["user_group"]) == ("mine", "lab")
    assert submitted["backend_config"].attempt_batching
    assert nexus.jobs[-1].properties == {"sample": "a"}


def test_each_cap_has_a_margin_within_max_cost(nexus):
    estimate = hosted().cost([PUB])
    for max_cost, expected in [(1000, 1.1 * estimate), (estimate + 0.1, estimate + 0.1)]:
        run(hosted(max_cost), *PUB)
        assert sum(nexus.calls["start_execute_job"]["max_cost"]) == pytest.approx(expected)


def test_the_cost_that_nexus_reports_is_the_one_that_counts(nexus):
    estimator, nexus.price = hosted(40), 9.0
    assert run(estimator, *PUB).metadata["hqc"] == 27
    with pytest.raises(SpectralError, match=r"27\.0 of max_cost=40"):
        estimator.run([PUB])
    assert len(nexus.jobs) == 1


def test_a_plan_above_the_cost_cap_is_refused_before_its_pilot(nexus):
    with pytest.raises(SpectralError, match="max_cost"):
        SpectralEstimator(hosted(100), 40_000).landscape(rotation(), "ZI")
    assert not nexus.calls


def test_a_result_without_shots_is_dropped_and_the_others_are_kept(nexus):
    nexus.delivers = lambda index, shots: 0 if index == 1 else shots
    whole = nexus._item
    empty = SimpleNamespace(download_result=BackendResult)
    nexus._item = lambda circuit, shots: whole(circuit, shots) if shots else empty
    estimator = hosted()
    with pytest.raises(SpectralError, match="1 of 3 circuits"):
        run(estimator, *PUB)
    nexus.delivers = lambda index, shots: shots
    assert_allclose(run(estimator, *PUB).data.evs, np.cos([0.5, 1, 2]), atol=0.35)
    assert [len(job.programs) for job in nexus.jobs] == [3, 1]


def test_a_job_whose_results_cannot_be_matched_is_kept_unless_it_has_failed(nexus, monkeypatch):
    estimator, whole = hosted(max_cost=40), qnexus.jobs.results
    monkeypatch.setattr(qnexus.jobs, "results", lambda *job, **how: whole(*job, **how)[:1])
    with pytest.raises(SpectralError, match=r"has 1 results.*not pay for it again"):
        run(estimator, *PUB)
    nexus.jobs[0].got[2] = None
    monkeypatch.setattr(nexus, "delivers", lambda index, shots: None)
    with pytest.raises(SpectralError, match="ended early"):
        run(estimator, *PUB)
    assert len(nexus.jobs) == 2
    # Each program of both jobs may have cost its cap.
    with pytest.raises(SpectralError, match="max_cost"):
        run(estimator, *PUB)
