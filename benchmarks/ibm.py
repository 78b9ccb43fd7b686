"""A stand-in for IBM's service, behind a real ``IBMBackend``. Local mode takes its shots."""

import json
import threading
from types import SimpleNamespace

from qiskit_ibm_runtime import Executor, IBMBackend, RuntimeJobV2
from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError, RuntimeJobNotFound
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

MAX_EXECUTIONS = 10_000_000


def executions(program):
    return program.shots * sum(item.size() for item in program.items)


class Service:
    """Takes jobs in the form in which they are sent, and refuses what IBM documents it refuses.

    Attributes:
        open: While it is clear, jobs wait in the queue.
        outage: If set, raised by every request for a result.
        usage_is_pending: While it is set, jobs report no time.
    """

    is_local = usage_is_pending = False

    def __init__(self, fake, simulator=None):
        self.fake, self.simulator = fake, simulator or fake
        self.jobs, self.open, self.outage = {}, threading.Event(), None
        self.open.set()

    @property
    def shots(self):
        return sum(executions(job.program) for job in self.jobs.values())

    def backend(self, calibration_id=None):
        backend = _Backend(self.fake.configuration(), self, None, calibration_id=calibration_id)
        backend.fake = self.fake
        return backend

    def job(self, job_id):
        if job_id not in self.jobs:
            raise RuntimeJobNotFound(job_id)
        return self.jobs[job_id]

    def _run(self, program_id, inputs, options, **_):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[inputs["schema_version"]]
        program, own = converter.decoder(converter.model.model_validate(inputs))
        if executions(program) > MAX_EXECUTIONS:
            raise ValueError("the job exceeds the limit on executions")
        for item in program.items:
            if hasattr(item, "samplex"):
                item.samplex.finalize()
            for step in item.circuit.data:
                qubits = tuple(item.circuit.find_bit(qubit).index for qubit in step.qubits)
                known = self.fake.target.instruction_supported(step.name, qubits)
                if not known and step.name != "barrier":
                    raise ValueError(f"{step.name} on {qubits} is not in the target")
        job = _Job(self, program, SimpleNamespace(environment=options, execution=own.execution))
        job.input_bytes = len(json.dumps(inputs))
        self.jobs[job.job_id()] = job
        return job


class _Backend(IBMBackend):
    @property
    def target(self):
        return self.fake.target

    def properties(self, *_, **__):
        return self.fake.properties()


class _Job(RuntimeJobV2):
    def __init__(self, service, program, options):
        super().__init__(None, None, f"ibm-{len(service.jobs)}", "executor", service)
        self.service, self.program, self.options = service, program, options
        self.failed, self._local, self._lock = False, None, threading.Lock()

    def status(self):
        return "ERROR" if self.failed else "DONE" if self.service.open.is_set() else "QUEUED"

    def result(self):
        assert self.service.open.wait(60)
        if self.service.outage:
            raise self.service.outage
        if self.failed:
            raise RuntimeJobFailureError("the machine went down")
        with self._lock:
            self._local = self._local or Executor(self.service.simulator).run(self.program)
        return self._local.result()

    def usage(self):
        return 0 if self.service.usage_is_pending else 1 + 3e-4 * executions(self.program)
