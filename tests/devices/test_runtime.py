"""Wrapping Runtime's estimator, in local mode."""

from contextlib import nullcontext
from copy import deepcopy
from unittest.mock import patch

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import COBYLA
from qiskit_ibm_runtime import Batch, EstimatorV2, Executor, Session, server_side
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeLimaV2

from benchmarks.devices import Meter, rms
from benchmarks.problems import transpiled
from benchmarks.services import ROUTES, runtime_calls
from qiskit_spectral import (
    CliffordDataRegression,
    SpectralError,
    SpectralEstimator,
    SpectralWarning,
)
from qiskit_spectral.devices._adapters import describe
from tests.devices.conftest import MANILA
from tests.helpers import rotation, run

# Runtime's own mitigation leaves little to gain on so short a circuit.
pytestmark = pytest.mark.filterwarnings("ignore:Mitigation is not expected")
OBSERVABLE = SparsePauliOp("ZI")
CIRCUIT, MAPPED = transpiled((rotation(), OBSERVABLE), MANILA)
PLAIN = {"seed": 0, "noise_scale": 1, "twirling": False, "decoupling": False}
FIXED_TWIRLS = {"num_randomizations": 4, "shots_per_randomization": 100}


def seeded(mode, seed=1, **options):
    return EstimatorV2(mode, options | {"simulator": {"seed_simulator": seed}})


@pytest.mark.parametrize("mode", [nullcontext, Session, Batch])
def test_every_execution_mode(primitive, mode, simulator):
    with mode(simulator) as context:
        job = primitive(seeded(context), 8_000, **PLAIN).run([(CIRCUIT, MAPPED, [0.5])])
        result = job.result()[0]
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.08)
    assert 1 <= len(set(job.inner_job_ids)) <= 3


@pytest.mark.parametrize("wrap", [lambda inner: inner, Meter], ids=["plain", "wrapped"])
@pytest.mark.parametrize(
    ("options", "budget"),
    [
        ({"resilience_level": 0}, 20_000),
        ({}, 20_000),
        ({}, None),
        ({"resilience_level": 2}, 20_000),
        ({"twirling": FIXED_TWIRLS}, 60_000),
        ({"twirling": {"enable_gates": True, "num_randomizations": 3}}, 20_000),
        ({"resilience": {"measure_noise_learning": {"num_randomizations": 40}}}, 20_000),
    ],
)
def test_values_and_shots_under_runtimes_options(options, budget, wrap, simulator, shots_run):
    inner = seeded(simulator, default_shots=500, **options)
    before = deepcopy(inner.options)
    estimator = SpectralEstimator(wrap(inner), budget, **PLAIN)
    plan = estimator.plan([pub := (CIRCUIT, MAPPED, [0.5])])
    result = run(estimator, *pub)
    assert abs(result.data.evs - np.cos(0.5)) < 4 * result.data.stds < 0.3
    assert result.metadata["shots"] == estimator.usage.shots == sum(shots_run) <= plan.shots
    assert plan.shots <= (budget or np.inf)
    assert estimator.usage.jobs == len(shots_run)
    assert inner.options == before


@pytest.mark.parametrize("route", ROUTES)
def test_error_bars_hold_in_first_and_later_calls_at_the_default_level(route, simulator):
    """A small version of the `services` benchmark."""
    results, truths, _ = runtime_calls(simulator, ROUTES[route], "point", range(5), calls=2)
    for own, truth in zip(results, truths, strict=True):
        assert rms([(result.data.evs - truth) / result.data.stds for result in own]) < 1.6


def test_fixed_twirls_that_would_pass_the_budget_are_refused(simulator, shots_run):
    inner = Meter(seeded(simulator, twirling=FIXED_TWIRLS))
    with pytest.raises(SpectralError, match="twirling options"):
        SpectralEstimator(inner, 3_000, **PLAIN).run([(CIRCUIT, MAPPED, [0.5])])
    assert not shots_run


def test_a_plain_estimator_never_calibrates_and_a_subclass_is_run_as_it_is(simulator):
    class Own(EstimatorV2):
        pass

    options = {"resilience_level": 2, "dynamical_decoupling": {"enable": True}}
    plain, own = (describe(kind(simulator, options)) for kind in (EstimatorV2, Own))
    assert all([own.noise.twirls, own.noise.decouples, own.noise.recalibrates, own.bare is None])
    assert not any(
        [plain.bare.noise.twirls, plain.bare.noise.decouples, plain.bare.noise.recalibrates]
    )


def test_a_vqe_inside_a_session(simulator):
    with Session(simulator) as session:
        estimator = SpectralEstimator(seeded(session), 20_000, seed=0)
        vqe = VQE(estimator, CIRCUIT, COBYLA(), initial_point=[1])
        result = vqe.compute_minimum_eigenvalue(OBSERVABLE)
    assert result.eigenvalue == pytest.approx(-1, abs=0.06)
    assert estimator.usage.jobs <= 3


def test_the_older_estimator_adds_nothing_in_local_mode(simulator):
    with pytest.warns(DeprecationWarning, match="EstimatorV2"):
        meter = Meter(server_side.EstimatorV2(simulator))
    result = run(SpectralEstimator(meter, 8_000, **PLAIN), CIRCUIT, MAPPED, [0.5])
    assert result.metadata["shots"] == meter.shots


def test_a_diagnosis_says_when_the_inner_estimator_hides_noise(simulator):
    def diagnose(level):
        inner = seeded(simulator, resilience_level=level)
        return SpectralEstimator(inner, seed=0).diagnose(CIRCUIT, MAPPED, precision=0.03)

    with pytest.warns(SpectralWarning, match="hides noise by its readout mitigation"):
        hidden = diagnose(1)
    raw = diagnose(0)
    assert "hides noise" in hidden.evidence[-1]
    assert "hides noise" not in repr(raw)
    assert hidden.signal_power > 1.15 * raw.signal_power


def test_options_changed_between_calls_count_only_if_they_change_the_noise(simulator):
    inner = seeded(simulator, resilience_level=0)
    estimator = SpectralEstimator(inner, 4_000, **PLAIN)

    def shots():
        return run(estimator, CIRCUIT, MAPPED, [0.5]).metadata["shots"]

    assert shots() > 0
    inner.options.environment.job_tags = ["second"]
    assert shots() == 0
    inner.options.execution.rep_delay = 1e-4
    assert shots() > 0


def test_runtime_can_twirl_a_fixed_clifford_rzz():
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("t"), 0)
    circuit.rzz(np.pi / 2, 0, 1)
    backend = FakeFractionalBackend()
    pub = transpiled((circuit, SparsePauliOp("IZ")), backend, 0)
    assert "rzz" in pub[0].count_ops()
    inner = Meter(seeded(backend, resilience_level=0, twirling={"enable_gates": True}))
    result = run(CliffordDataRegression(inner, 1_500, seed=0, noise_scale=1), *pub, [0.5])
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.15)


def test_many_estimators_in_one_process(simulator):
    """Samplomatic hashes parameters by name and compares them by uuid, and allows 13 clashes."""
    inner = Meter(seeded(simulator, resilience_level=0))
    with patch.object(Executor, "run", side_effect=ConnectionError("it was prepared")):
        for _ in range(15):
            with pytest.raises(SpectralError, match="it was prepared"):
                run(CliffordDataRegression(inner, 600, **PLAIN), CIRCUIT, MAPPED, [0.5])


def test_a_store_tells_backends_and_resilience_levels_apart():
    def identity(mode, level=0):
        return describe(EstimatorV2(mode, options={"resilience_level": level})).identity.digest()

    manila = identity(MANILA)
    assert not describe(EstimatorV2(MANILA)).identity.anonymous
    assert manila == identity(Session(MANILA))
    assert len({manila, identity(FakeLimaV2()), identity(MANILA, 1)}) == 3
