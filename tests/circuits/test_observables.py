"""Weights that are too small for Qiskit."""

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_spectral import SpectralEstimator
from tests.helpers import noisy, rotation, run


@pytest.mark.parametrize(
    ("weight", "form"),
    [(3e-9, dict), (4.4e-18, SparsePauliOp.from_list), (1e-60, SparseObservable.from_list)],
)
def test_a_tiny_weight_is_not_zero(weight, form):
    estimator = SpectralEstimator(noisy(), 5_000, seed=0)
    data = run(estimator, rotation(), form([("ZI", weight), ("IZ", -weight / 2)]), [1]).data
    found, error = data.evs / weight, data.stds / weight
    assert 0.003 < error < 0.05
    assert found == pytest.approx(np.cos(1) / 2, abs=4 * error)


def test_a_small_weight_is_kept_beside_one_that_qiskit_keeps():
    observable = SparsePauliOp(["ZI", "XX"], [2e-8, 9e-9])
    found = run(SpectralEstimator(StatevectorEstimator()), rotation(), observable, [1]).data.evs
    assert found * 1e9 == pytest.approx(20 * np.cos(1) + 9 * np.sin(1))


@pytest.mark.parametrize(("weight", "cause"), [(1e-18j, "Hermitian"), (1e-200, "Scale it up")])
def test_a_tiny_weight_that_cannot_be_used_is_refused(weight, cause):
    with pytest.raises(ValueError, match=cause):
        SpectralEstimator(noisy()).run([(rotation(), SparsePauliOp("ZI", weight), [1])])
