import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit.circuit.library import real_amplitudes

from benchmarks.devices import ideal, rms
from benchmarks.problems import quench
from qiskit_spectral import (
    SpectralError,
    SpectralWarning,
    Spectrum,
    frequency_support,
    noise_report,
)

HALF_TURN = np.pi * np.arange(24) / 24


def with_noise(values, std=0.05, seed=0):
    return values + np.random.default_rng(seed).normal(0, std, np.shape(values))


@pytest.fixture(scope="module")
def sweep():
    problem, times = quench(5, 12), np.linspace(0, 2.5, 50)
    return times, ideal(*problem, times[:, None]), frequency_support(*problem, tier="bounds")


@pytest.mark.parametrize("stds", [None, 0.05])
def test_the_prior_halves_the_error_of_a_sweep_and_its_error_bars_are_honest(sweep, stds):
    times, truth, support = sweep
    with pytest.raises(SpectralError, match='prior="decay"'):
        Spectrum.fit(times, truth, support)
    noisy = [with_noise(truth, seed=seed) for seed in range(6)]
    fits = [Spectrum.fit(times, values, support, stds=stds, prior="decay") for values in noisy]
    error = rms([fit(times) - truth for fit in fits])
    assert error < 0.025
    assert 0.6 < error / rms([fit.std(times) for fit in fits]) < 1.4
    assert fits[0].std(6.0) > 5 * fits[0].std(1.0)


@pytest.mark.parametrize("stds", [None, 0.05])
@pytest.mark.parametrize("slow", [0, 0.5])
def test_the_prior_does_no_harm_where_points_are_too_far_apart(stds, slow):
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 2 * np.pi, 40))
    fast = np.cos(np.outer(times, np.arange(100, 200)) + rng.uniform(0, 7, 100)).sum(axis=1)
    truth = 0.03 * fast + slow * np.cos(times)
    values = with_noise(truth)
    fit = Spectrum.fit(times, values, range(200), stds=stds, prior="decay")
    assert rms(fit(times) - truth) < 1.1 * rms(values - truth)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e5, -300)])
@pytest.mark.parametrize("stds", [None, 0.05])
def test_the_prior_ignores_units_and_offsets(scale, offset, stds):
    values = with_noise(np.sin(2 * HALF_TURN))
    plain = Spectrum.fit(HALF_TURN, values, range(30), stds=stds, prior="decay")
    moved = scale * (values + offset)
    fit = Spectrum.fit(HALF_TURN, moved, range(30), stds=stds and scale * stds, prior="decay")
    assert_allclose(fit(HALF_TURN) / scale - offset, plain(HALF_TURN), atol=1e-6)


def test_the_prior_keeps_to_the_support_and_its_coefficients_have_errors():
    points = np.random.default_rng(0).uniform(0, 7, (60, 2))
    values = with_noise(np.cos(points.sum(axis=1)))
    fit = Spectrum.fit(points, values, [(1, 1), (2, 0)], prior="decay")
    assert sorted(map(tuple, fit.frequencies)) == [(-2, 0), (-1, -1), (1, 1), (2, 0)]
    assert fit[1, 1] == pytest.approx(0.5, abs=0.02)
    assert_allclose(fit.stds[1:3], 0.05 / 60**0.5, rtol=0.4)


@pytest.mark.parametrize("values", [[0.3], [0.3] * 5, [0.0] * 5])
def test_the_prior_takes_one_point_or_flat_values(values):
    times = np.arange(len(values))
    assert_allclose(Spectrum.fit(times, values, range(9), prior="decay")(times), values, atol=1e-6)


def test_a_support_of_many_parameters_gives_values_errors_and_single_coefficients():
    circuit, rng = real_amplitudes(4, reps=4), np.random.default_rng(0)
    support = frequency_support(circuit, "ZZZZ", tier="bounds")
    points = rng.normal(size=20) + rng.uniform(-1, 1, (70, 2)) @ rng.normal(0, 0.2, (2, 20))
    truth = ideal(circuit, "ZZZZ", points)
    fit = Spectrum.fit(points[:60], with_noise(truth[:60], 0.02), support, prior="decay")
    fit = pickle.loads(pickle.dumps(fit))
    assert rms(fit(points[60:]) - truth[60:]) < min(0.02, 2 * rms(fit.std(points[60:])))
    steps = 1e-5 * np.eye(20)
    slopes = (fit(points[0] + steps) - fit(points[0] - steps)) / 2e-5
    assert_allclose(fit.gradient(points[0]), slopes, atol=1e-6)
    assert fit[np.full(20, 2)] == 0
    assert "too many" in repr(fit)
    with pytest.raises(SpectralError, match="too many frequencies to list"):
        fit.band_pass(support)


def test_a_fit_is_the_same_whether_or_not_it_lists_its_frequencies(monkeypatch):
    circuit = real_amplitudes(2, reps=1)
    support = frequency_support(circuit, "ZZ", tier="bounds")
    points = np.random.default_rng(0).uniform(0, 2, (30, 4))
    values = with_noise(ideal(circuit, "ZZ", points))
    listed = Spectrum.fit(points, values, support, stds=0.05, prior="decay")
    monkeypatch.setattr("qiskit_spectral.fourier._fits._MAX_LISTED", 0)
    unlisted = Spectrum.fit(points, values, support, stds=0.05, prior="decay")
    assert "too many" in repr(unlisted)
    assert_allclose(unlisted(points + 1), listed(points + 1), atol=1e-6)
    assert_allclose(unlisted.std(points + 1), listed.std(points + 1), atol=1e-6)
    assert_allclose([unlisted[own] for own in listed.frequencies], listed.coefficients, atol=1e-6)


def test_the_prior_predicts_a_hardware_landscape_from_a_hundredth_of_it(data):
    values = np.load(data / "hardware/ibm_perth_maxcut6_p1.npz")["ibm_H_ls"].ravel()
    axes = np.linspace(-1, 1, 50) * np.pi / 4, np.linspace(-1, 1, 100) * np.pi / 2
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    some = np.random.default_rng(0).permutation(5000)[:50]
    support = [(beta, gamma) for beta in range(0, 13, 2) for gamma in range(-18, 19)]
    fit = Spectrum.fit(points[some], values[some], support, prior="decay")
    assert rms(fit(points) - values) < 0.45 * values.std()


@pytest.mark.parametrize(("span", "cause"), [(0.5, "look alike"), (2.8, "noise grows")])
def test_least_squares_refuses_an_ill_conditioned_fit(span, cause):
    times = np.linspace(0, span, 40)
    with pytest.raises(SpectralError, match=f"cannot determine.*{cause}"):
        Spectrum.fit(times, with_noise(np.cos(times)), range(5))


def test_least_squares_takes_pure_noise_on_well_spread_points():
    fit = Spectrum.fit(2 * HALF_TURN, with_noise(np.zeros(24)), range(4), stds=1)
    assert_allclose(fit.stds, 24**-0.5)
    assert_allclose(fit.std([0.1, 2]), (7 / 24) ** 0.5)


def test_a_misspelt_prior_is_refused():
    with pytest.raises(SpectralError, match="'decay'"):
        Spectrum.fit([0, 1], [0, 1], [0], prior="smooth")


@pytest.mark.parametrize(
    "values",
    [
        with_noise(np.cos(HALF_TURN), 0.02),
        np.sin(HALF_TURN),
        np.sin(np.linspace(0, 2 * np.pi, 50)),
        np.outer(np.cos(2 * HALF_TURN), np.cos(HALF_TURN)),
    ],
)
def test_a_grid_whose_ends_do_not_join_points_to_the_fit(values):
    with pytest.warns(SpectralWarning, match=rf"axis {values.ndim - 1}.*Spectrum\.fit"):
        Spectrum.from_grid(values)


@given(st.integers(3, 60), st.integers(1, 200), st.floats(0, 1))
def test_a_sharp_peak_at_the_ends_of_a_whole_period_gives_no_warning(size, power, shift):
    values = np.cos(np.pi * (np.arange(size) + shift) / size) ** (2 * power)
    assert Spectrum.from_grid(values)[0] == pytest.approx(values.mean())


@pytest.mark.parametrize(
    ("period", "support", "cause"),
    [(np.pi, [1], "no whole number"), (2 * np.pi, [0.5], "0.5"), (2 * np.pi, [3], "needs 7")],
)
def test_a_grid_that_cannot_hold_the_support_points_to_the_fit(period, support, cause):
    values = 0.9 * np.cos(support[0] * period * np.arange(5) / 5)
    spectrum = Spectrum.from_grid(values, shots=1000, period=period)
    with pytest.warns(SpectralWarning, match=rf"{cause}.*Spectrum\.fit"):
        spectrum.threshold().band_pass(support)
    with pytest.warns(SpectralWarning, match=rf"{cause}.*Spectrum\.fit"):
        assert noise_report(spectrum, support).kinds == ()


def test_a_short_grid_that_holds_the_support_is_filtered():
    assert Spectrum.from_grid(np.cos(2 * HALF_TURN), period=np.pi).band_pass([2])[
        2
    ] == pytest.approx(0.5)


@pytest.mark.parametrize("fitted", [[1], range(4)])
def test_a_fit_reports_the_same_noise_as_the_transform_of_its_grid(fitted):
    odd = 2 * np.pi * np.arange(23) / 23
    values = with_noise(np.cos(odd))
    expected = noise_report(Spectrum.from_grid(values, stds=0.05), [1])
    report = noise_report(Spectrum.fit(odd, values, fitted, stds=0.05), [1])
    for figure in ("snr", "noise_power", "total_power", "shot_noise_power"):
        assert getattr(report, figure) == pytest.approx(getattr(expected, figure))
    assert 0 < report.stds["snr"] < report.snr


def test_residuals_beyond_the_shot_noise_are_reported():
    values = with_noise(np.cos(2 * HALF_TURN) + 0.3 * np.cos(10 * HALF_TURN))
    report = noise_report(Spectrum.fit(HALF_TURN, values, [2], stds=0.05), [2])
    assert report.noise_residual == pytest.approx(0.3**2 / 2, rel=0.3)
    assert "residuals stand above" in report.reading
