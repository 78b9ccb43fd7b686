"""A stand-in for another maker's service, with the faults and limits that such services have."""

import threading
from types import SimpleNamespace

import numpy as np
from qiskit.providers import BackendV2, JobStatus, Options
from qiskit.quantum_info import Operator, Statevector
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit.transpiler.passes import RemoveBarriers

GATES = ("cx", "rz", "sx", "x")


class Vendor(BackendV2):
    """Lists counts only. Each two-qubit gate makes 3% of the shots random.

    Attributes:
        open: While it is clear, jobs wait in the queue.
        outages: The number of requests for a result that are still to fail.
        spoil: Changes a job's list of experiments, given that job's number.
        compiler: Changes each circuit before it runs.
    """

    max_circuits = target = None

    def __init__(self, gates=GATES, keys=hex, max_shots=None, max_circuits=None, target=None):
        super().__init__(name="vendor")
        self.target = target or Target.from_configuration([*gates, "measure"], 3)
        self.keys, self.max_circuits, self.jobs = keys, max_circuits, []
        self.outages, self.spoil, self.compiler = 0, lambda number, found: found, None
        self.open = threading.Event()
        self.open.set()
        if max_shots:
            self.options.set_validator("shots", (1, max_shots))

    @classmethod
    def _default_options(cls):
        return Options(shots=100, noise_model="machine-1")

    @property
    def circuits(self):
        return [circuit for job in self.jobs for circuit in job.circuits]

    @property
    def shots(self):
        return sum(len(job.circuits) * job.shots for job in self.jobs)

    def run(self, circuits, shots, **options):
        least, most = self.options.validator.get("shots", (1, shots))
        if not least <= shots <= most or len(circuits) > (self.max_circuits or len(circuits)):
            raise ValueError(f"{len(circuits)} circuits of {shots} shots")
        self.jobs.append(job := _Job(self, circuits, shots, options))
        return job

    def retrieve_job(self, job_id):
        return {job.job_id(): job for job in self.jobs}[job_id]


class _Job:
    def __init__(self, vendor, circuits, shots, options):
        self.vendor, self.circuits, self.shots, self.options = vendor, circuits, shots, options
        self.number, self.end = len(vendor.jobs), JobStatus.DONE

    def job_id(self):
        return f"vendor job {self.number}"

    def status(self):
        waits = self.end == JobStatus.DONE and not self.vendor.open.is_set()
        return JobStatus.QUEUED if waits else self.end

    def cancel(self):
        self.end = JobStatus.CANCELLED

    def result(self):
        vendor = self.vendor
        assert vendor.open.wait(60)
        if vendor.outages:
            vendor.outages -= 1
            raise ConnectionError("no route")
        if self.end != JobStatus.DONE:
            raise RuntimeError("the job has no result")
        rng = np.random.default_rng(self.number)
        found = vendor.spoil(self.number, [self._experiment(own, rng) for own in self.circuits])
        return found and Result.from_dict({"results": found, "success": True})

    def _experiment(self, circuit, rng):
        if self.vendor.compiler:
            circuit = self.vendor.compiler(RemoveBarriers()(circuit))
        state, read, kept = Statevector.from_int(0, 2**circuit.num_qubits), [], 1.0
        for step in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
            if step.name == "measure":
                read += [SimpleNamespace(bit=circuit.find_bit(*step.clbits).index, qubit=qubits[0])]
            elif step.name != "barrier":
                state = state.evolve(Operator(step.operation), qubits)
                kept *= 0.97 ** (len(qubits) - 1)
        # As on Braket, a classical bit that nothing writes is left out.
        chances = state.probabilities([own.qubit for own in sorted(read, key=lambda own: own.bit)])
        drawn = rng.multinomial(self.shots, kept * chances + (1 - kept) / len(chances))
        counts = {self.vendor.keys(key): int(n) for key, n in enumerate(drawn) if n}
        return {"shots": self.shots, "success": True, "data": {"counts": counts}}
