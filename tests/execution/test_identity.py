"""Which estimators share the records of a store."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_ibm_runtime import EstimatorV2

from benchmarks.devices import Meter, WideDevice
from qiskit_spectral import SpectralError, SpectralEstimator, SpectralWarning
from qiskit_spectral.devices._connection import Connection, Overrides
from qiskit_spectral.execution._requests import Request
from tests.devices.conftest import MANILA
from tests.devices.test_runtime import CIRCUIT, MAPPED
from tests.devices.vendor import Vendor
from tests.helpers import rotation, run

PUB = (rotation(), "ZI", [1])


def scaled(job, factor):
    for result in job.result():
        result.data.evs[...] *= factor
    return job


class Wrapper(BaseEstimatorV2):
    def __init__(self, change):
        self.inner, self._change = StatevectorEstimator(), change

    def run(self, pubs, *, precision=None):
        job = self.inner.run(pubs, precision=precision)
        return self._change(job) if callable(self._change) else scaled(job, self._change["by"])


class Subclass(StatevectorEstimator):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def run(self, pubs, *, precision=None):
        return scaled(super().run(pubs, precision=precision), self.factor)


def of_its_own_class(factor):
    class Local(StatevectorEstimator):
        def run(self, pubs, *, precision=None):
            return scaled(super().run(pubs, precision=precision), factor)

    return Local()


def patched(factor):
    inner = StatevectorEstimator()
    inner.run = lambda pubs, precision: scaled(StatevectorEstimator().run(pubs), factor)
    return inner


CHANGING = {
    "attribute": lambda factor: Wrapper({"by": np.array(factor)}),
    "closure": lambda factor: Wrapper(lambda job: scaled(job, factor)),
    "code": lambda factor: Wrapper(
        (lambda job: scaled(job, 0.5)) if factor == 0.5 else (lambda job: scaled(job, 0.25))
    ),
    "subclass": Subclass,
    "local class": of_its_own_class,
    "patched": patched,
}


def power(inner, store, **options):
    estimator = SpectralEstimator(inner, seed=1, store=store, **options)
    return estimator.diagnose(*PUB[:2]).signal_power, estimator.usage.jobs


@pytest.mark.parametrize("kind", CHANGING)
def test_a_wrapper_shares_records_only_with_its_equal(kind, tmp_path):
    assert power(StatevectorEstimator(), tmp_path) == (pytest.approx(0.5), 1)
    for factor, jobs in (0.5, 1), (0.25, 1), (0.5, 0):
        assert power(CHANGING[kind](factor), tmp_path) == (pytest.approx(factor**2 / 2), jobs)


def test_a_wrapper_that_cannot_be_read_shares_nothing_unless_it_is_named(tmp_path):
    def unreadable():
        return Wrapper({"by": 1, "source": (number for number in range(3))})

    for _ in range(2):
        with pytest.warns(SpectralWarning, match="holds a generator.*device_name"):
            assert power(unreadable(), tmp_path)[1] == 1
    assert [power(unreadable(), tmp_path, device_name="a")[1] for _ in range(2)] == [1, 0]


def depolarising(rate):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(rate, 2), "cx")
    return model


def living(seconds):
    backend = GenericBackendV2(2, seed=0)
    backend.target.qubit_properties = [
        type(qubit)(seconds, seconds, qubit.frequency) for qubit in backend.target.qubit_properties
    ]
    return backend


def with_options(backend, **options):
    backend.options.update_options(**options)
    return backend


def direct(backend, **options):
    return SpectralEstimator.from_backend(backend, **options).inner


DEVICES = {
    "run's noise": lambda x: direct(AerSimulator(), run_options={"noise_model": depolarising(x)}),
    "Aer's noise": lambda x: AerEstimator(
        options={"run_options": {"noise_model": depolarising(x)}}
    ),
    "truncation": lambda x: direct(AerSimulator(matrix_product_state_truncation_threshold=x)),
    "lifetimes": lambda x: direct(living(x)),
    "option": lambda x: direct(with_options(Vendor(), detuning=x)),
    "long array": lambda x: direct(Vendor(), run_options={"a": np.insert(np.ones(2000), 999, x)}),
    "experimental": lambda x: EstimatorV2(MANILA, {"experimental": {"a": x}}),
}


def names(inner):
    return Connection(inner, Overrides(None, None, None, None, False)).identities(False)


@pytest.mark.parametrize("kind", DEVICES)
def test_whatever_changes_the_noise_changes_the_name(kind):
    first, again, other = (names(DEVICES[kind](setting))[0] for setting in (0.1, 0.1, 0.2))
    assert first == again != other


def test_an_option_that_only_fetches_results_does_not():
    assert names(direct(with_options(Vendor(), query_timeout=5))) == names(direct(Vendor()))


def test_an_exact_estimator_takes_no_noisy_record(tmp_path):
    circuit = rotation()
    circuit.reset(1)
    for precision in 0.1, 0:
        inner = AerEstimator(options={"default_precision": precision})
        with pytest.warns(SpectralWarning, match="Not mitigated"):
            result = run(SpectralEstimator(inner, store=tmp_path), circuit, "IZ", [1])
    assert result.data.stds < 1e-9


@pytest.mark.filterwarnings("ignore:Not mitigated")
def test_a_pub_that_is_passed_through_is_not_paid_for_twice(monkeypatch):
    monkeypatch.setattr("qiskit_spectral.devices._provider_job.RETRY_WAITS", ())
    vendor, circuit = Vendor(("cx", "rz", "sx", "x", "delay")), rotation()
    circuit.delay(circuit.parameters[0], 0)
    vendor.outages = 1
    estimator = SpectralEstimator.from_backend(vendor)
    with pytest.raises(SpectralError, match="no route"):
        run(estimator, circuit, "ZI", [16])
    run(estimator, circuit, "ZI", [16])
    assert len(vendor.jobs) == 1


RELEASED = {
    "statevector": StatevectorEstimator,
    "fake": lambda: direct(MANILA),
    "runtime": lambda: EstimatorV2(MANILA),
    "vendor": lambda: direct(Vendor(), run_options={"debias": False}),
}


@pytest.mark.parametrize("kind", RELEASED)
def test_the_records_and_jobs_of_the_first_release_are_found(kind, tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "samples/store_devices", tmp_path / "store")
    keeper = SpectralEstimator(RELEASED[kind](), store=store)._dispatcher._keeper
    request = Request("sample", rotation(), ("ZI",), np.zeros((1, 1)), 0.1)
    (piece,) = keeper.pieces(request)
    assert piece.values.item() == list(RELEASED).index(kind) / 10
    assert [t.ids for t in keeper.tickets() if t.device == keeper.device_of(request)] == [[kind]]


def test_a_wrapper_takes_no_record_of_the_first_release():
    assert not set(names(Wrapper({"by": 1}))) & set(names(StatevectorEstimator()))


def test_what_a_wrapper_counts_while_it_works_does_not_change_its_name(tmp_path):
    def jobs():
        estimator = SpectralEstimator(Meter(WideDevice(MANILA)), 4_000, 0, tmp_path, rounds=1)
        run(estimator, CIRCUIT, MAPPED, [1])
        estimator.diagnose(CIRCUIT, MAPPED)
        return estimator.usage.jobs

    assert jobs() > 0 == jobs()
