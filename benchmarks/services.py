"""Error bars and shot counts in Runtime's local mode, and the time to prepare a job for IBM."""

import time
from contextlib import suppress
from unittest.mock import patch

import numpy as np
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import EstimatorV2, Executor
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from benchmarks.common import error_bar_figures, header, row, run
from benchmarks.devices import Meter, ideal
from benchmarks.ibm import Service, executions
from benchmarks.problems import device_qaoa, qaoa, random_points, transpiled
from qiskit_spectral import SpectralError, SpectralEstimator

SEEDS, BUDGET, POINTS = range(30), 6_000, 4


class Reseeding(Meter):
    """A wrapper that gives each job a new seed, and so a calibration of its own, as IBM does."""

    def run(self, pubs, *, precision=None):
        self.inner.options.simulator.seed_simulator += 1_000_003
        return super().run(pubs, precision=precision)


ROUTES = {"`EstimatorV2`": lambda inner: inner, "The same, in a wrapper": Reseeding}


def runtime_calls(backend, route, method, seeds, calls):
    """Each call's results by seed, their ideal values, and the shots reported over those run."""
    problem = qaoa([(0, 1)])
    isa, ran, submit = transpiled(problem, backend), [], Executor.run
    points = [random_points(problem[0], POINTS, seed=call) for call in range(calls)]
    results = [[] for _ in points]

    def counting(executor, program, **settings):
        ran.append(executions(program))
        return submit(executor, program, **settings)

    with patch.object(Executor, "run", counting):
        for seed in seeds:
            inner = EstimatorV2(backend, {"simulator": {"seed_simulator": seed}})
            estimator = SpectralEstimator(route(inner), BUDGET, seed, method=method)
            for own, at in zip(results, points, strict=True):
                own.append(run(estimator, *isa, at))
    reported = sum(result.metadata["shots"] for own in results for result in own)
    return results, [ideal(*problem, at) for at in points], reported / sum(ran)


def error_bars():
    backend = AerSimulator.from_backend(FakeManilaV2())
    columns = "Grid", "Point, first call", "Point, second call", "Shots reported / run"
    header("Runtime's default options", *columns)
    for name, route in ROUTES.items():
        entries, ratios = [], []
        for method, calls in [("grid", 1), ("point", 2)]:
            results, truths, ratio = runtime_calls(backend, route, method, SEEDS, calls)
            ratios.append(ratio)
            for own, truth in zip(results, truths, strict=True):
                entries.append("{1} ({0})".format(*error_bar_figures(own, truth)))
        row(name, *entries, f"{max(ratios, key=lambda ratio: abs(ratio - 1)):.3f}")


def preparation():
    """Until the request is ready to send, Runtime's own encoding included."""
    backend = FakeFez()
    (circuit, observable), service = device_qaoa(backend), Service(backend)
    service._run, labels = _stop, observable.paulis.to_labels()
    inner = SpectralEstimator.from_backend(service.backend()).inner
    header(f"800 circuits of {len(labels)} terms, for IBM", "Angles a circuit", "CPU seconds")
    for name, on in [("As transpiled", False), ("Twirled and decoupled", True)]:
        estimator = SpectralEstimator(meter := Meter(inner), 10**7, 0, twirling=on, decoupling=on)
        with suppress(SpectralError):
            run(estimator, circuit, observable, [1, 2])
        sent = max(meter.jobs[0], key=lambda pub: pub.circuit.num_parameters)
        values = sent.parameter_values.as_array(sent.circuit.parameters)
        values = values[np.arange(800) % len(values)]
        start = time.process_time()
        with suppress(ConnectionError):
            inner.run([(sent.circuit, labels, values)])
        row(name, values.shape[-1], time.process_time() - start)


def _stop(*_, **__):
    raise ConnectionError


def main():
    error_bars()
    preparation()
