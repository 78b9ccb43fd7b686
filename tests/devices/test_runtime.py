"""Round Runtime's estimator, in local mode."""

from contextlib import nullcontext

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import COBYLA
from qiskit_ibm_runtime import Batch, EstimatorV2, Session
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

from benchmarks.devices import Meter
from benchmarks.problems import transpiled
from qiskit_spectral import SpectralEstimator
from qiskit_spectral.devices._adapters import describe
from tests.helpers import rotation, run

OBSERVABLE = SparsePauliOp("ZI")
CIRCUIT, MAPPED = transpiled((rotation(), OBSERVABLE), FakeManilaV2())


@pytest.mark.parametrize("mode", [nullcontext, Session, Batch])
def test_every_execution_mode(primitive, mode):
    with mode(FakeManilaV2()) as context:
        inner = EstimatorV2(context, options={"resilience_level": 0})
        job = primitive(inner, 8_000, seed=0, noise_scale=1).run([(CIRCUIT, MAPPED, [0.5])])
        result = job.result()[0]
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.08)
    assert 1 <= len(set(job.inner_job_ids)) <= 3


@pytest.mark.parametrize("level", [1, 2])
def test_an_inner_estimator_that_already_mitigates(level):
    inner = EstimatorV2(FakeManilaV2(), options={"resilience_level": level})
    result = run(SpectralEstimator(inner, seed=0, noise_scale=1), CIRCUIT, MAPPED, [0.5])
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.04)


def test_a_vqe_inside_a_session():
    with Session(FakeManilaV2()) as session:
        inner = Meter(EstimatorV2(session, options={"resilience_level": 0}))
        vqe = VQE(SpectralEstimator(inner, 20_000, seed=0), CIRCUIT, COBYLA(), initial_point=[1])
        result = vqe.compute_minimum_eigenvalue(OBSERVABLE)
    assert result.eigenvalue == pytest.approx(-1, abs=0.06)
    assert len(inner.jobs) <= 3


def test_a_store_tells_backends_and_resilience_levels_apart():
    def identity(mode, level=0):
        return describe(EstimatorV2(mode, options={"resilience_level": level})).identity()

    manila = identity(FakeManilaV2())
    assert not describe(EstimatorV2(FakeManilaV2())).anonymous
    assert manila == identity(Session(FakeManilaV2()))
    assert len({manila, identity(FakeLimaV2()), identity(FakeManilaV2(), 1)}) == 3
