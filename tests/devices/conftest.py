import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.ibm import Service, executions

MANILA = FakeManilaV2()


@pytest.fixture
def simulator():
    """Manila's gates with a noise model that loads quickly."""
    model = NoiseModel(["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.03, 2), "cx")
    model.add_all_qubit_readout_error([[0.96, 0.04], [0.1, 0.9]])
    return AerSimulator.from_backend(MANILA, noise_model=model)


@pytest.fixture
def service(simulator):
    return Service(MANILA, simulator)


@pytest.fixture
def shots_run(monkeypatch):
    """The executions of each program that reaches an ``Executor``."""
    counts, run = [], Executor.run

    def counting(self, program, **options):
        counts.append(executions(program))
        return run(self, program, **options)

    monkeypatch.setattr(Executor, "run", counting)
    return counts
