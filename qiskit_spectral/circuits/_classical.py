"""Removing the classical parts of a circuit that decide nothing: boxes, loops and the readout."""

from qiskit import QuantumCircuit
from qiskit.circuit import Bit, BoxOp, ForLoopOp, Operation

# A longer loop is left to the inner estimator.
_MAX_UNROLLED = 500_000
_PASSIVE = ("measure", "barrier", "delay")


def unrolled(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with its boxes opened and its ``for`` loops written out, unless they branch."""
    if not circuit.has_control_flow_op():
        return circuit
    result = circuit.copy_empty_like()
    for step in circuit.data:
        if (bodies := _bodies(step.operation)) is None:
            result.append(step)
        for body in bodies or ():
            result.compose(body, step.qubits, step.clbits, inplace=True)
    return result


def _bodies(operation: Operation) -> list[QuantumCircuit] | None:
    if not isinstance(operation, BoxOp | ForLoopOp):
        return None
    body = unrolled(operation.blocks[0])
    leaves_early = not {"break_loop", "continue_loop"}.isdisjoint(body.count_ops())
    if leaves_early or body.has_control_flow_op() or body.num_identifiers:
        return None
    if isinstance(operation, BoxOp):
        return [body]
    indices, counter, _ = operation.params
    if len(indices) * max(len(body), 1) > _MAX_UNROLLED:
        return None
    if counter not in body.parameters:
        return [body] * len(indices)
    return [body.assign_parameters({counter: index}) for index in indices]


def without_final_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """Drop the measurements that nothing follows but barriers and delays, and those delays."""
    if not circuit.num_clbits:
        return circuit
    steps, final = list(circuit.data), set()
    needed: set[Bit] = set()
    for index, step in reversed(list(enumerate(steps))):
        if step.name in _PASSIVE and needed.isdisjoint(step.qubits + step.clbits):
            final.add(index)
        else:
            # A condition or a store reads bits that it does not list.
            reads_any = step.is_control_flow() or step.name == "store"
            needed.update(step.qubits, circuit.clbits if reads_any else step.clbits)

    result, measured = circuit.copy_empty_like(), set()
    for index, step in enumerate(steps):
        if index in final and step.name == "measure":
            measured.update(step.qubits)
        elif not (step.name == "delay" and step.qubits[0] in measured):
            result.append(step, copy=False)
    if result.num_identifiers or any(step.clbits or step.is_control_flow() for step in result.data):
        return result
    # This drops idle bits and final barriers. It would also lose variables, and any measurement
    # that only a condition follows.
    return result.remove_final_measurements(inplace=False)
