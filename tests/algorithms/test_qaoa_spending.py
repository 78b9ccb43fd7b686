import warnings

import numpy as np
import pytest
from qiskit.circuit.library import qaoa_ansatz
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

from benchmarks.devices import Meter, Noise, SmallDevice
from qiskit_spectral import (
    CliffordDataRegression,
    SpectralError,
    SpectralEstimator,
    SpectralWarning,
)
from tests.algorithms.test_qaoa import energy, lowest, solve

COST = SparsePauliOp(["ZZI", "IZZ", "ZII"], [2, 1, -1])

PAIR = SparsePauliOp("ZZ", 0.3)


class Failing(Meter):
    """A device that raises ``error`` once it has run so many jobs."""

    def __init__(self, jobs, error=ConnectionError):
        super().__init__(SmallDevice(Noise(), 0), precision=0.01)
        self.last, self.error = jobs, error

    def run(self, pubs, *, precision=None):
        if len(self.jobs) >= self.last:
            raise self.error("down")
        return super().run(pubs, precision=precision)


@pytest.mark.filterwarnings("ignore:Mitigation is not expected")
@pytest.mark.parametrize(
    ("kind", "shot_budget"),
    [(SpectralEstimator, None), (CliffordDataRegression, 40_000)],
)
def test_the_search_is_fitted_to_what_is_left_of_the_total_budget(kind, shot_budget):
    meter = Meter(SmallDevice(Noise(depolarising=0.01), 0))
    estimator = kind(meter, 5_000, 0, total_budget=65_000)
    solve("Z", estimator, maxiter=1)
    estimator.shot_budget = shot_budget
    result = solve(PAIR, estimator, aux=["XI"], reps=2, maxiter=1)
    assert 30_000 < meter.shots <= 65_000
    assert (estimator.shot_budget, estimator.total_budget) == (shot_budget, 65_000)
    assert not result.warnings
    assert energy(result, PAIR) < 0.8 * lowest(PAIR, 1)
    assert np.isfinite(result.aux_operators_evaluated[0][0])


def test_a_total_budget_that_cannot_pay_for_every_call_is_refused_before_any_shot():
    meter = Meter(SmallDevice(Noise(), 0))
    estimator = SpectralEstimator(meter, 40_000, total_budget=1_500)
    with pytest.raises(SpectralError, match="Raise total_budget, or lower reps"):
        solve(COST, estimator, reps=3)
    assert (meter.jobs, estimator.shot_budget) == ([], 40_000)


def test_a_budget_for_one_landscape_goes_to_the_deepest():
    cost = SparsePauliOp("ZZ")
    estimator = SpectralEstimator(SmallDevice(Noise(), 0), 100_000, 0, method="grid")
    pub = qaoa_ansatz(cost, 2), cost, [1] * 4
    estimator.shot_budget = 1
    with pytest.raises(SpectralError) as caught:
        estimator.plan([pub])
    estimator.shot_budget, estimator.total_budget = None, int(1.5 * caught.value.smallest)
    with warnings.catch_warnings(action="ignore"):
        result = solve(cost, estimator, reps=2)
    assert (result.layers, result.warnings) == (2, [])
    assert energy(result, cost) < -0.9


def test_a_refused_landscape_leaves_its_shots_to_the_optimiser():
    class Refusing(SpectralEstimator):
        def landscape(self, *_):
            raise SpectralError("too large")

    estimator = Refusing(SmallDevice(Noise(depolarising=0.05), 0), 40_000, 0, total_budget=40_000)
    result = solve(COST, estimator, maxiter=1)
    assert (result.cost_function_evals, result.warnings) == (32, [])
    assert energy(result, COST) < 0.9 * lowest(COST, 1)


@pytest.mark.parametrize("jobs", [1, 3, 4])
def test_a_failed_estimator_hands_back_the_best_angles_so_far(jobs):
    with pytest.warns(SpectralWarning, match="ConnectionError: down"):
        result = solve(COST, Failing(jobs), aux={"x": "XII"}, reps=2, maxiter=2)
    assert len(result.optimal_point) == 4
    assert energy(result, COST) < 0.7 * lowest(COST, 1)
    assert result.eigenvalue == pytest.approx(energy(result, COST), abs=0.1)
    assert result.best_measurement["value"] == -4
    assert np.isnan(result.aux_operators_evaluated["x"][0])
    assert len(result.warnings) == 2


def test_a_failure_before_any_value_is_raised():
    with pytest.raises(ConnectionError):
        solve(COST, Failing(0))


def test_an_interruption_carries_the_best_angles_so_far():
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(COST, Failing(2, KeyboardInterrupt), reps=2)
    assert energy(caught.value.partial_result, COST) < 0.7 * lowest(COST, 1)


def test_a_failed_sampler_does_not_lose_the_angles():
    class Broken(StatevectorSampler):
        def run(self, pubs, *, shots=None):
            raise ConnectionError("down")

    with pytest.raises(ConnectionError) as caught:
        solve(SparsePauliOp("Z"), sampler=Broken())
    assert "angles [-0.785" in caught.value.__notes__[0]
    assert caught.value.partial_result.eigenvalue == pytest.approx(-1)
