"""Mitigate on one maker's own classes, offline: ``python providers.py MAKER``.

``.ci/providers`` runs this for each maker, in an environment of its own. Remote backends get a mock
client, and any attempt to open a connection fails the run.
"""

import json
import os
import sys
import tempfile
import warnings
from types import SimpleNamespace
from unittest import mock

# Set before boto3 is imported, so that it looks for no credentials and no instance metadata.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)
CONNECTIONS = []


def stay_offline(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        # Noted too, since a client may swallow the error.
        CONNECTIONS.append((event, arguments))
        raise RuntimeError("This script must not use the network.")


sys.addaudithook(stay_offline)

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import ParameterVector
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_spectral import SpectralError, SpectralEstimator, SpectralWarning
from qiskit_spectral.devices import _provider_job

BUDGET = 60_000
OPTIONS = {"shot_budget": BUDGET, "seed": 1, "progress": False}
TURN = 2 * np.pi
COMPILER = generate_preset_pass_manager(1, basis_gates=["cx", "rz", "sx"])
# Three qubits and three bases, with no symmetry that could hide a reversed order of bits.
ANGLES = ParameterVector("angle", 5)
CIRCUIT = QuantumCircuit(3)
CIRCUIT.ry(ANGLES[0], 0)
CIRCUIT.ry(ANGLES[1], 1)
CIRCUIT.rx(ANGLES[2], 2)
CIRCUIT.cx(0, 1)
CIRCUIT.rzz(ANGLES[3], 1, 2)
CIRCUIT.ry(ANGLES[4], 0)
OBSERVABLES = [SparsePauliOp(label) for label in ("IIZ", "ZII", "IXX", "YZI")]
PUB = CIRCUIT, OBSERVABLES, [0.5, 0.9, -2.2, 0.7, 0.4]
IDEAL = StatevectorEstimator().run([PUB]).result()[0].data.evs


def check(label, backend, compiles=False, **options):
    """Run the pub with a store, and then again, which must cost nothing."""
    with tempfile.TemporaryDirectory() as store, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = OPTIONS | options | {"store": store}
        estimator = SpectralEstimator.from_backend(backend, **options)
        plan, job = estimator.plan([PUB]), estimator.run([PUB])
        result = job.result()[0]
        again = SpectralEstimator.from_backend(backend, **options).run([PUB]).result()[0]
    errors, stds = abs(result.data.evs - IDEAL), result.data.stds
    raw = abs(result.metadata["unmitigated"] - IDEAL).max()
    print(
        f"{label}: largest error {errors.max():.3f} ({raw:.3f} raw), {(errors / stds).max():.1f} "
        f"stds, at most {plan.max_rows} circuits in {len(job.inner_job_ids)} jobs",
        flush=True,
    )
    ours = {str(warning.message) for warning in caught if warning.category is SpectralWarning}
    assert result.metadata["method"] != "unmitigated", ours
    assert any("compil" in message for message in ours) == compiles, ours
    assert (errors < np.minimum(4.5 * stds, 0.2)).all(), (result.data.evs, stds, IDEAL)
    assert estimator.usage.shots <= plan.shots <= BUDGET
    assert plan.seconds is None
    assert again.metadata["shots"] == 0


def check_recovery(label, connect, service):
    """A new process, after one that lost its connection, sends no job a second time."""
    options = OPTIONS | {"compiles": False}
    with tempfile.TemporaryDirectory() as store:
        service.outage = True
        job = SpectralEstimator.from_backend(connect(), store=store, **options).run([PUB])
        try:
            with mock.patch.object(_provider_job, "RETRY_WAITS", (0,)):
                job.result()
        except SpectralError:
            service.outage, waiting = False, job.inner_job_ids
        else:
            raise AssertionError("The outage was not met.")
        job = SpectralEstimator.from_backend(connect(), store=store, **options).run([PUB])
        data = job.result()[0].data
    assert job.inner_job_ids[: len(waiting)] == waiting, (job.inner_job_ids, waiting)
    assert (abs(data.evs - IDEAL) < 4.5 * data.stds).all(), (data.evs, data.stds, IDEAL)
    print(f"{label}: {len(waiting)} jobs were collected after a restart", flush=True)


def ddsim():
    from mqt.ddsim import DDSIMProvider

    check("DDSIM", DDSIMProvider().get_backend("qasm_simulator"))


def aqt():
    from qiskit_aqt_provider import AQTProvider
    from qiskit_aqt_provider._transformers import circuits_to_aqt_job

    backend = AQTProvider().offline.noisy()
    simulate = backend.run

    def run(circuits, **options):
        # The offline simulator takes any angle. The request that the cloud is sent does not.
        circuits_to_aqt_job(circuits, options["shots"])
        return simulate(circuits, **options)

    backend.run = run
    check("AQT, noisy offline simulator", backend)
    check("AQT, at a price", backend, circuit_price=1000)


def iqm():
    from iqm.qiskit_iqm.fake_backends.fake_adonis import IQMFakeAdonis
    from iqm.qiskit_iqm.fake_backends.fake_deneb import IQMFakeDeneb

    def watched(backend):
        def run(circuits, simulate=backend.run, **options):
            measured = ({step.qubits for step in c.get_instructions("measure")} for c in circuits)
            assert len(set(map(frozenset, measured))) == 1
            return simulate(circuits, **options)

        backend.run = run
        return backend

    check("IQM Adonis", watched(IQMFakeAdonis()))
    check("IQM Deneb", watched(IQMFakeDeneb()))


class IonQService:
    """Takes the JSON that IonQ's client would post, and answers as its API does."""

    def __init__(self):
        self.jobs, self.outage, self.debiasing = {}, False, False

    def submit_job(self, job):
        from qiskit_ionq.helpers import qiskit_to_ionq

        request = json.loads(text := qiskit_to_ionq(job.circuit, job.backend(), job._passed_args))
        circuits = request["input"]["circuits"]
        assert len(circuits) <= 5_000
        assert sum(len(circuit["circuit"]) for circuit in circuits) <= 150_000
        assert len(text) <= 10e6
        if request["backend"] != "simulator":
            assert request["shots"] <= 10_000
            debiases = request["settings"]["error_mitigation"]["debiasing"]
            assert debiases == self.debiasing
            assert request["shots"] >= 500 or not debiases
        self.jobs[name := f"ionq-{len(self.jobs)}"] = request
        return {"id": name}

    def retrieve_job(self, name):
        request = self.jobs[name]
        return {
            "status": "completed",
            "metadata": request["metadata"],
            "stats": {"circuits": len(request["input"]["circuits"])},
            "results": {"probabilities": {"url": name}},
        }

    def get_results(self, results_url, **_):
        if self.outage:
            raise ConnectionError("The connection was reset.")
        request = self.jobs[results_url]
        shots, rng = request["shots"], np.random.default_rng(list(self.jobs).index(results_url))
        chances = [self._chances(sent["circuit"], request) for sent in request["input"]["circuits"]]
        tables = (rng.multinomial(shots, row) / shots for row in chances)
        return [{str(key): share for key, share in enumerate(row) if share} for row in tables]

    @staticmethod
    def _chances(gates, request):
        """On a machine, each two-qubit gate that the compiler leaves makes 3% of shots random."""
        circuit = QuantumCircuit(request["input"]["qubits"])
        names = {"v": "sx", "vi": "sxdg", "si": "sdg", "xx": "rxx", "yy": "ryy", "zz": "rzz"}
        for gate in gates:
            qubits = [*gate.get("controls", ()), *gate.get("targets", [gate.get("target")])]
            if "phase" in gate:
                turn = np.pi if gate["gate"] == "gpi" else np.pi / 2
                circuit.r(turn, TURN * gate["phase"], *qubits)
            elif "angle" in gate:
                assert 0 <= gate["angle"] <= 0.25, gate
                phases = list(zip(gate.get("phases", ()), qubits, strict=False))
                for phase, qubit in phases:
                    circuit.rz(-TURN * phase, qubit)
                (circuit.rxx if phases else circuit.rzz)(TURN * gate["angle"], *qubits)
                for phase, qubit in phases:
                    circuit.rz(TURN * phase, qubit)
            else:
                name = "c" * len(gate.get("controls", ())) + names.get(gate["gate"], gate["gate"])
                getattr(circuit, name)(*[gate["rotation"]] if "rotation" in gate else [], *qubits)
        if request["input"]["gateset"] == "qis":
            circuit = COMPILER.run(circuit)
        kept = 1 if request["backend"] == "simulator" else 0.97 ** circuit.num_nonlocal_gates()
        chances = Statevector(circuit).probabilities()
        return kept * chances + (1 - kept) / len(chances)


def ionq():
    from qiskit_ionq import ErrorMitigation, ionq_backend

    service = IonQService()

    def connect(kind, name, gateset):
        # The constructor would ask the service for the number of qubits.
        with mock.patch.object(ionq_backend, "get_n_qubits", return_value=11):
            backend = kind(SimpleNamespace(), name, gateset=gateset)
        backend._client = service
        return backend

    machine = ionq_backend.IonQQPUBackend
    check("IonQ simulator", connect(ionq_backend.IonQSimulatorBackend, "simulator", "qis"))
    simulator = connect(ionq_backend.IonQSimulatorBackend, "simulator", "qis")
    check("IonQ simulator, noisy", simulator, compiles=True, run_options={"noise_model": "aria-1"})
    check("IonQ Aria, compiled", connect(machine, "ionq_qpu.aria-1", "qis"), compiles=True)
    check("IonQ Aria, native", connect(machine, "ionq_qpu.aria-1", "native"))
    check("IonQ Forte, native", connect(machine, "ionq_qpu.forte-1", "native"))
    check_recovery("IonQ", lambda: connect(machine, "ionq_qpu.aria-1", "qis"), service)
    check_large_job(connect(machine, "ionq_qpu.forte-1", "native"), service)
    service.debiasing, debiased = True, {"error_mitigation": ErrorMitigation.DEBIASING}
    check("IonQ, debiased", connect(machine, "ionq_qpu.aria-1", "native"), run_options=debiased)


def check_large_job(backend, service):
    """More gates than one of IonQ's jobs holds. The service checks each job, and runs none."""
    circuit = QuantumCircuit(2)
    for _ in range(500):
        circuit.rx(ANGLES[0], 0)
        circuit.rzz(ANGLES[1], 0, 1)
    inner = SpectralEstimator.from_backend(backend).inner
    circuit = generate_preset_pass_manager(0, backend).run(circuit)
    points = np.random.default_rng(0).uniform(-3, 3, (160_000 // len(circuit) + 1, 2))
    job = inner.run([(circuit, "Z" * circuit.num_qubits, points)], precision=0.1)
    requests = [service.jobs[name]["input"]["circuits"] for name in job.inner_job_ids]
    assert sum(map(len, requests)) == len(points)
    gates = [sum(len(sent["circuit"]) for sent in circuits) for circuits in requests]
    print(f"IonQ: {sum(gates):,} gates in {len(gates)} jobs", flush=True)


class BraketDevice:
    """In the place of an ``AwsDevice``: a machine with IQM's gates, which takes program sets."""

    name, arn, gate_calibrations, aws_session = "machine", "arn:machine", None, mock.Mock()

    def __init__(self):
        import networkx
        from braket.aws import AwsDeviceType
        from braket.devices import LocalSimulator

        self._simulator, self.tasks, self.outage = LocalSimulator(), {}, False
        self.type, self.topology_graph = AwsDeviceType.QPU, networkx.path_graph([1, 2, 3, 4])
        self.topology_graph = self.topology_graph.to_directed()
        self.properties = SimpleNamespace(
            action=self._simulator.properties.action,
            standardized=None,
            paradigm=SimpleNamespace(nativeGateSet=["prx", "cz"]),
            service=SimpleNamespace(shotsRange=(100, 20_000)),
        )

    def run(self, programs):
        from braket.tasks import QuantumTask

        limits = self.properties.action["braket.ir.openqasm.program_set"]
        assert len(programs) <= limits.maximumExecutables
        assert programs.total_shots <= limits.maximumTotalShots
        assert 100 <= programs.shots_per_executable <= 20_000
        assert all("verbatim" in entry.to_ir("OPENQASM").source for entry in programs.entries)
        found = self._simulator.run(programs, shots=programs.total_shots)

        def result():
            if self.outage:
                raise ConnectionError("The connection was reset.")
            return found.result()

        task = mock.Mock(
            QuantumTask, id=f"task-{len(self.tasks)}", result=result, state=found.state
        )
        self.tasks[task.id] = task
        return task


def braket():
    from qiskit_braket_provider import BraketAwsBackend, BraketLocalBackend

    # It takes a tenth of a second for each circuit.
    check("Braket, local simulator", BraketLocalBackend(), circuit_price=1000)
    device = BraketDevice()
    check("Braket, verbatim on a mock machine", BraketAwsBackend(device=device))
    with mock.patch("braket.aws.AwsQuantumTask", device.tasks.get):
        check_recovery("Braket", lambda: BraketAwsBackend(device=device), device)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {maker.__name__: maker for maker in (aqt, braket, ddsim, ionq, iqm)}[sys.argv[1]]()
    assert not CONNECTIONS, CONNECTIONS
