"""Landscapes, and the cache that makes later calls free."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.primitives import StatevectorEstimator

from benchmarks.devices import rms
from benchmarks.problems import RING, ising, qaoa, random_points
from qiskit_spectral import SpectralError, SpectralEstimator, Spectrum
from tests.helpers import exact, noisy, rotation, run


def test_values_gradients_and_the_global_minimum():
    circuit, cost = qaoa(RING)
    landscape = SpectralEstimator(StatevectorEstimator()).landscape(circuit, cost)
    points, step = random_points(circuit, 5), 1e-5 * np.eye(2)
    assert_allclose(landscape(points), exact(circuit, cost, points), atol=1e-9)
    ahead, behind = (exact(circuit, cost, points[:, None] + s * step) for s in (1, -1))
    assert_allclose(landscape.gradient(points), (ahead - behind) / 2e-5, atol=1e-6)
    # One layer on a ring reaches -1/2 on each edge.
    best = landscape.minimum()
    assert best.fun == pytest.approx(-2) == exact(circuit, cost, best.x)


def test_a_slice_of_a_large_ansatz():
    circuit, hamiltonian = ising(3, 2)
    point = random_points(circuit, 1)[0]
    fixed = dict(zip(circuit.parameters[2:], point[2:], strict=True))
    landscape = SpectralEstimator(StatevectorEstimator()).landscape(circuit, hamiltonian, fixed)
    assert landscape.parameter_names == ("θ[0]", "θ[1]")
    assert landscape(point[:2]) == pytest.approx(exact(circuit, hamiltonian, point), abs=1e-9)


def test_an_unknown_fixed_parameter_is_named():
    with pytest.raises(SpectralError, match="alpha"):
        SpectralEstimator(noisy()).landscape(*qaoa(RING), {"alpha": 1})


def test_a_domain_bounds_the_minimum_and_refuses_to_extrapolate():
    estimator = SpectralEstimator(StatevectorEstimator(), domain={"t": (0, 2)})
    landscape = estimator.landscape(rotation(), "ZI")
    assert landscape.minimum().x == pytest.approx(2)
    with pytest.raises(SpectralError, match="outside its domain"):
        landscape([3])


def test_raw_measurements_can_be_fitted_again():
    landscape = SpectralEstimator(noisy(), seed=0).landscape(rotation(), "ZI")
    rows = landscape.measurements[0]
    refit = Spectrum.fit(rows.points, rows.values[:, 0], [1])
    assert refit[1] == pytest.approx(landscape.raw_spectrum[1], abs=0.01)


def test_an_equal_circuit_and_a_subset_of_terms_cost_nothing():
    estimator = SpectralEstimator(device := noisy(), seed=0)
    first, spent = run(estimator, *qaoa(RING), [1, 2]), device.shots
    circuit, cost = qaoa(RING)
    assert estimator.plan([(circuit, cost, [3, 4])]).shots == 0
    parts = run(estimator, circuit, list(cost), [1, 2])
    assert parts.data.evs.sum() == pytest.approx(first.data.evs)
    assert (device.shots, parts.metadata["shots"]) == (spent, 0)


def test_planning_spends_nothing_and_changes_nothing():
    pub = (*qaoa(RING), [1, 2])
    planned = SpectralEstimator(device := noisy(), 50_000, seed=0)
    plan = planned.plan([pub])
    assert (plan.method, plan.shots, device.jobs) == ("grid", 50_000, [])
    assert run(planned, *pub).data.evs == run(SpectralEstimator(noisy(), 50_000, 0), *pub).data.evs


def test_more_precision_adds_shots_to_the_cache():
    pub = (*qaoa(RING), random_points(qaoa(RING)[0], 10))
    estimator = SpectralEstimator(noisy(), seed=0)
    rough, fine, again = (run(estimator, *pub, precision=p) for p in (0.03, 0.005, 0.03))
    assert rms(fine.data.stds) < rms(rough.data.stds) / 2
    assert again.metadata["shots"] == 0
    assert_allclose(again.data.evs, fine.data.evs)


@pytest.mark.parametrize("how", ["refresh", "age", "memory"])
def test_what_is_old_or_evicted_is_measured_again(primitive, how, monkeypatch):
    options = {"max_cache_bytes": 1} if how == "memory" else {"max_age": 100}
    estimator = primitive(noisy(), seed=0, **options)
    first, cached = (run(estimator, rotation(), "ZI", [1]).metadata["shots"] for _ in range(2))
    if how == "refresh":
        estimator.refresh()
    elif how == "age":
        monkeypatch.setattr(time, "time", lambda now=time.time: now() + 101)
    else:
        run(estimator, *qaoa(RING), [1, 2])
    again = run(estimator, rotation(), "ZI", [1]).metadata["shots"]
    assert cached < first / 10
    assert again == pytest.approx(first, rel=0.05)


def test_threads_measure_a_landscape_once():
    estimator = SpectralEstimator(device := noisy(), 50_000, seed=0)
    with ThreadPoolExecutor(6) as pool:
        values = list(pool.map(lambda _: run(estimator, *qaoa(RING), [1, 2]).data.evs, range(6)))
    assert device.shots <= 50_000
    assert np.ptp(values) == 0


def test_changing_a_result_does_not_change_the_cache():
    estimator = SpectralEstimator(noisy(), seed=0)
    landscape = estimator.landscape(rotation(), "ZI")
    before = landscape([1])
    landscape.spectrum.coefficients[:] = 0
    landscape.terms.clear()
    assert run(estimator, rotation(), "ZI", [1]).data.evs == pytest.approx(before)
