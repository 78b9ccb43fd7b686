from itertools import product

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qiskit_spectral.fourier._decay import Decay
from qiskit_spectral.fourier._evidence import best_scale, best_variances
from qiskit_spectral.fourier._kernels import ProductKernel, gram
from qiskit_spectral.fourier._model import Sites, SpectralModel

SEEDS = st.integers(0, 1000)
AXES = st.lists(st.sampled_from([(0, 1), (1,), (0,), (0, 0.5, 2.3)]), min_size=1, max_size=5)


def box(axes, width=1.3):
    return Decay(np.full(len(axes), width)).kernel([np.array(axis, float) for axis in axes])


def products(rng, angles, parameters):
    """A kernel, and a function that gives its products one by one."""
    slopes, offsets = rng.normal(size=(angles, parameters)), rng.normal(size=angles)
    kinds, variances = rng.integers(3, size=(12, angles)), rng.uniform(0.1, 1, 12)
    norm = np.sum(variances / 2.0 ** (kinds > 0).sum(axis=1))

    def listed(points):
        turns = (points @ slopes.T + offsets)[:, None]
        return (
            np.choose(kinds, [1, np.cos(turns), np.sin(turns)]).prod(2) * (variances / norm) ** 0.5
        )

    return ProductKernel(scipy.sparse.csr_array(slopes), offsets, kinds, variances), listed


def covariance(kernel, left, right):
    return gram(kernel.features(left), kernel.features(right))


@given(AXES, SEEDS)
def test_the_box_kernel_is_the_sum_over_its_frequencies(axes, seed):
    points = np.random.default_rng(seed).normal(size=(6, len(axes)))
    frequencies = np.array(list(product(*({*axis, *(-own for own in axis)} for axis in axes))))
    weights = np.exp(-np.sum((frequencies / 1.3) ** 2, axis=1))
    expected = np.cos((points[:, None] - points) @ frequencies.T) @ weights / weights.sum()
    assert_allclose(covariance(box(axes), points, points), expected, atol=1e-12)


@given(st.integers(1, 9), SEEDS)
def test_the_product_kernel_is_the_sum_over_its_products(angles, seed):
    rng = np.random.default_rng(seed)
    kernel, listed = products(rng, angles, 3)
    points = rng.normal(size=(5, 3))
    assert_allclose(
        covariance(kernel, points, points), listed(points) @ listed(points).T, atol=1e-12
    )


@given(AXES, st.integers(1, 6), SEEDS)
def test_the_posterior_matches_the_textbook_formulas(axes, angles, seed):
    rng = np.random.default_rng(seed)
    kernels = [box(axes), products(rng, angles, len(axes))[0]]
    forgotten, first, second, asked = rng.normal(size=(4, 5, len(axes)))
    sites = Sites.at(kernels, forgotten).extended(Sites.at(kernels, first))
    sites = sites.extended(Sites.at(kernels, second)).latest(2)
    points, values, noise = np.vstack([first, second]), rng.normal(size=10), rng.uniform(0.1, 1, 10)
    model = SpectralModel(sites, values, [2, 3], noise, 0.7, 0.5)

    def prior(a, b):
        return 0.5 + 2 * covariance(kernels[0], a, b) + 3 * covariance(kernels[1], a, b)

    total = prior(points, points) + np.diag(noise)
    gain = np.linalg.solve(total, prior(points, asked)).T
    assert_allclose(model.mean(asked), 0.7 + gain @ (values - 0.7), atol=1e-6)
    left = prior(asked, asked) - gain @ prior(points, asked)
    assert_allclose(model.covariance(asked), left, atol=1e-6)
    predicted = 0.7 + total[0, 1:] @ np.linalg.solve(total[1:, 1:], values[1:] - 0.7)
    assert model.held_out()[0][0] == pytest.approx(values[0] - predicted, abs=1e-6)

    value, gradient = model.surface()(asked[0])
    steps = 1e-5 * np.eye(len(axes))
    slopes = (model.mean(asked[0] + steps) - model.mean(asked[0] - steps)) / 2e-5
    assert value == pytest.approx(model.mean(asked)[0], abs=1e-9)
    assert_allclose(gradient, slopes, atol=1e-5)


def test_the_variances_of_a_draw_are_learnt():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(240, 80)) / 80**0.5
    values = 3 * design @ rng.normal(size=80) + 0.2 * rng.normal(size=240)
    _, *scanned = best_scale(design @ design.T, values, unit_noise=False)
    parts, climbed = [design @ design.T, np.eye(240)], np.ones(2)
    for _ in range(2):
        climbed = best_variances(parts, values, np.ones(2), climbed)
    assert_allclose([scanned, climbed], [[9, 0.04]] * 2, rtol=0.35)
