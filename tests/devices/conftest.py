import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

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
    # Imported here, so that the other tests of this folder run with a Runtime that has no Executor.
    from benchmarks.ibm import Service

    return Service(MANILA, simulator)


@pytest.fixture
def shots_run(monkeypatch):
    """The executions of each program that reaches an ``Executor``."""
    from qiskit_ibm_runtime import Executor

    from benchmarks.ibm import executions

    counts, run = [], Executor.run

    def counting(self, program, **options):
        counts.append(executions(program))
        return run(self, program, **options)

    monkeypatch.setattr(Executor, "run", counting)
    return counts
