"""The damping that all terms share, against paths whose damping follows a known line."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit_ibm_runtime.fake_provider import FakeTorino

from benchmarks.devices import WideDevice, ideal, rms
from benchmarks.problems import quench, random_points, transpiled
from qiskit_spectral import SpectralEstimator
from qiskit_spectral.cdr._damping import Damping
from qiskit_spectral.cdr._estimates import REPLICAS
from qiskit_spectral.cdr._training import TermPaths
from qiskit_spectral.cdr._trend import trends
from tests.helpers import run

BRANCHES, WEIGHTS = np.array([3, 4, 6, 7]), np.array([0.6, 0.2, 0.15, 0.05])


def line(slope, rate):
    return rate * slope * np.log(slope) * (BRANCHES / (WEIGHTS @ BRANCHES) - 1)


def damping(slope, rate, noise=0.0, rng=None):
    cosines, count = np.arange(BRANCHES.max()) < BRANCHES[:, None], len(BRANCHES)
    ones, order = np.ones(count), np.arange(count)
    columns, sines = np.arange(BRANCHES.max()), np.zeros_like(cosines)
    paths = TermPaths(columns, cosines, sines, ones, WEIGHTS, ones, np.log(WEIGHTS), 1.0, order)
    errors = np.random.default_rng(rng).normal(0, noise, (1 + REPLICAS, count))
    errors[1:] += errors[0]
    replicas = (slope + line(slope, rate) + errors)[..., None]
    return Damping(paths, replicas, np.full((count, 1), noise**2), ones, 1.0)


@given(st.floats(0, 1), st.lists(st.floats(0.4, 1), min_size=1, max_size=4))
def test_exact_dampings_on_a_line_give_that_line(rate, slopes):
    for slope, found in zip(slopes, trends([damping(s, rate) for s in slopes]), strict=True):
        assert_allclose(found[0, :, 0], line(slope, rate), atol=1e-5)


def test_many_terms_fix_a_line_that_each_hides_in_its_noise():
    rng, truth = np.random.default_rng(0), line(0.8, 0.3)
    terms = [damping(0.8, 0.3, 0.04, rng) for _ in range(200)]
    alone = rms([trends([term])[0][0, :, 0] - truth for term in terms])
    assert rms(trends(terms)[0][0, :, 0] - truth) < alone / 5


@pytest.mark.parametrize("budget", [300_000, 1_000_000])
def test_error_bars_hold_the_bias_that_the_spins_of_a_wide_sweep_share(budget):
    problem, backend = quench(16, 3), FakeTorino()
    points = random_points(problem[0], 20, span=1.5)
    pub, truth = (*transpiled(problem, backend), points), ideal(*problem, points)
    options = {"domain": (0, 1.5), "noise_scale": 1, "twirling": True, "decoupling": False}
    errors, stds = [], []
    for seed in range(2):
        data = run(SpectralEstimator(WideDevice(backend, seed), budget, seed, **options), *pub).data
        errors, stds = [*errors, data.evs - truth], [*stds, data.stds]
    assert 0.5 < rms(errors) / rms(stds) < 1.5
