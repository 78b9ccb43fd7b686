import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from benchmarks.problems import h2_uccsd, two_qubit_ucc
from qiskit_spectral import SpectralError, Spectrum
from tests.helpers import rotation

POINTS = np.random.default_rng(0).uniform(-7, 7, (40, 2))
FREQUENCIES = [(0, 0), (1, -2), (0, 1)]


def wave(a, b):
    return 0.3 + np.cos(a - 2 * b + 0.4) - 0.5 * np.sin(b)


def sampled(function, shape, offset=0.0):
    axes = [offset + 2 * np.pi * np.arange(size) / size for size in shape]
    return function(*np.meshgrid(*axes, indexing="ij"))


@given(st.integers(3, 8), st.integers(5, 8), st.floats(-4, 4))
def test_a_nyquist_grid_gives_the_function_everywhere(rows, columns, offset):
    spectrum = Spectrum.from_grid(sampled(wave, (rows, columns), offset), offset)
    assert_allclose(spectrum(POINTS), wave(*POINTS.T), atol=1e-12)
    assert spectrum[1, -2] == pytest.approx(np.exp(0.4j) / 2)


def test_a_longer_period_gives_half_frequencies():
    angles = 4 * np.pi * np.arange(5) / 5
    assert Spectrum.from_grid(np.cos(angles / 2), period=4 * np.pi)[0.5] == pytest.approx(0.5)


def test_the_gradient_matches_the_closed_form():
    a, b = POINTS.T
    slope = -np.sin(a - 2 * b + 0.4)
    expected = np.column_stack([slope, -2 * slope - 0.5 * np.cos(b)])
    assert_allclose(
        Spectrum.from_grid(sampled(wave, (3, 5))).gradient(POINTS), expected, atol=1e-12
    )


def test_band_pass_keeps_the_support_alone():
    kept = Spectrum.from_grid(sampled(wave, (5, 5))).band_pass([(0, 1)])
    assert_allclose(kept(POINTS), -0.5 * np.sin(POINTS[:, 1]), atol=1e-12)


@pytest.mark.parametrize(
    ("rule", "factor", "level"),
    [
        ("median_magnitude", 3, 0.3),
        ("median_power", 3, 0.03**0.5),
        ("universal", 1, 0.25 * np.sqrt(2 * np.log(7))),
        (0.15, 1, 0.15),
    ],
)
def test_thresholds_cut_at_their_level(rule, factor, level):
    sizes = np.array([0.1, 0.1, 0.2, 1, 0.2, 0.1, 0.1])
    spectrum = Spectrum(np.arange(-3, 4)[:, None], sizes, stds=0.25)
    assert_allclose(spectrum.threshold(rule, factor=factor).coefficients, sizes[sizes > level])
    soft = spectrum.threshold(rule, factor=factor, mode="soft")
    assert_allclose(soft.coefficients, sizes[sizes > level] - level)


def test_shots_give_the_spread_of_coefficients():
    rng, chances = np.random.default_rng(1), (1 + sampled(np.cos, (7,))) / 2
    runs = [Spectrum.from_grid(rng.binomial(200, chances) / 100 - 1, shots=200) for _ in range(400)]
    assert runs[0].stds[0] == pytest.approx(np.std([own[2] for own in runs]), rel=0.15)


def test_rounding_recovers_a_damped_noisy_function():
    values = 0.7 * sampled(lambda a, b: np.cos(a + b), (5, 5))
    values += np.random.default_rng(0).normal(0, 0.1, (5, 5))
    rounded = Spectrum.from_grid(values).round(*two_qubit_ucc())
    assert rounded.frequencies.tolist() == [[-1, -1], [1, 1]]
    assert rounded.coefficients.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (h2_uccsd(), "turns 8 rotations"),
        ((rotation(lambda t: 2 * t), "ZI"), "multiple"),
        ((rotation(lambda t: t + 0.3), "ZI"), "not Clifford"),
        ((rotation(), {"ZI": 1, "XX": 1}), "not one Pauli"),
    ],
)
def test_rounding_refuses_where_it_would_be_wrong(problem, cause):
    with pytest.raises(SpectralError, match=cause):
        Spectrum.from_grid([1, 0, 0]).round(*problem)


def test_rounding_refuses_a_fixed_t_gate():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("t"), 0)
    circuit.t(0)
    with pytest.raises(SpectralError, match="not Clifford"):
        Spectrum.from_grid([1, 0, 0]).round(circuit, "X")


def test_a_fit_weighs_points_by_their_errors():
    values, stds = wave(*POINTS.T), np.full(40, 1e-4)
    values[:5], stds[:5] = 9, 1e3
    assert_allclose(Spectrum.fit(POINTS, values, FREQUENCIES, stds=stds)(POINTS), wave(*POINTS.T))
    assert abs(Spectrum.fit(POINTS, values, FREQUENCIES)[0, 0] - 0.3) > 0.5


@pytest.mark.parametrize("points", [POINTS[:4], POINTS * [1, 0]])
def test_a_fit_says_when_the_points_cannot_determine_it(points):
    with pytest.raises(SpectralError, match="cannot determine"):
        Spectrum.fit(points, wave(*points.T), FREQUENCIES)


def test_the_measures_match_sums_over_the_grid():
    first, second = np.random.default_rng(2).normal(size=(2, 5, 3))
    ours, theirs = Spectrum.from_grid(first), Spectrum.from_grid(second)
    assert ours.distance(theirs) == pytest.approx(np.sqrt(np.mean((first - second) ** 2)))
    cosine = np.sum(first * second) / np.linalg.norm(first) / np.linalg.norm(second)
    assert ours.cosine_similarity(theirs) == pytest.approx(cosine)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Spectrum.from_grid([1, np.nan, 0]), "NaN"),
        (lambda: Spectrum.from_grid([1j, 0, 0]), "complex"),
        (lambda: Spectrum.from_grid([3, 0, 0], shots=10), "stds"),
        (lambda: Spectrum.from_grid([1, 0, 0], offset=[0, 1]), "offsets"),
        (lambda: Spectrum.from_grid(np.eye(3))([1, 2, 3]), "one column per parameter"),
        (lambda: Spectrum.from_grid([1, 0, 0]).threshold("mean"), "median_power"),
        (lambda: Spectrum.from_counts([{"0x1": 5}], "ZZ"), "2 bits"),
        (lambda: Spectrum.from_counts([{"0": 5}], {"X": 1, "Z": 1}), "basis"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(SpectralError, match=cause):
        call()
