"""Recognising a circuit by the gates that would run, whichever objects it is made of."""

import uuid
from collections.abc import Hashable
from numbers import Number
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    ControlFlowOp,
    Delay,
    Gate,
    Instruction,
    Measure,
    Parameter,
    ParameterExpression,
    Reset,
    Store,
    SwitchCaseOp,
)
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparseObservable
from qiskit.synthesis import LieTrotter, MatrixExponential, SuzukiTrotter

from qiskit_spectral._hashing import digest
from qiskit_spectral.circuits._gates import CannotMitigate, definition_of

# These make the same gates from the same attributes. qDRIFT draws new ones each time, and a class
# from elsewhere may too.
_REPEATABLE = (LieTrotter, SuzukiTrotter, MatrixExponential)
_BARE_ATTRIBUTES = frozenset(vars(Gate("bare", 1, [])))
_PROCESS = uuid.uuid4().hex


def fingerprint(circuit: QuantumCircuit) -> tuple[Hashable, ...]:
    """Return a key that two circuits share only if they run the same gates.

    Parameters count by their names. Where the gates cannot be known in advance, the key is equal
    to no other, not even to that of the same circuit a moment later.
    """
    bits = (*circuit.qubits, *circuit.clbits)
    index = {bit: position for position, bit in enumerate(bits)}.__getitem__
    steps = [
        (step.name, step.label, *map(index, step.qubits), *map(_of_param, step.params))
        if step.is_standard_gate()
        else (step.name, step.label, *map(index, step.qubits + step.clbits), _of(step.operation))
        for step in circuit.data
    ]
    if circuit.has_control_flow_op() or "store" in circuit.count_ops():
        # Conditions and stores name bits and registers, whose places only the circuit knows.
        registers = [(register.name, *map(index, register)) for register in circuit.cregs]
        steps.append((*map(repr, circuit.clbits), *registers))
    return (circuit.num_qubits, tuple(p.name for p in circuit.parameters), *steps)


def _of(operation: Any) -> Any:
    if isinstance(operation, Barrier | Measure | Reset):
        return None
    if isinstance(operation, Delay):
        duration = operation.duration
        return repr(duration) if operation.unit == "expr" else _of_param(duration), operation.unit
    if isinstance(operation, Store):
        return repr(operation.lvalue), repr(operation.rvalue)
    if isinstance(operation, PauliEvolutionGate):
        return _of_evolution(operation)
    if isinstance(operation, AnnotatedOperation):
        modifiers = [
            (type(change), *map(_of_param, vars(change).values())) for change in operation.modifiers
        ]
        return tuple(modifiers), operation.base_op.name, _of(operation.base_op)
    params = getattr(operation, "params", ())
    if isinstance(operation, ControlFlowOp):
        return _of_control(operation), *map(_of_param, params)
    try:
        definition = definition_of(operation)
    except CannotMitigate:
        return _of_opaque(operation)
    # The definition says what runs. Angles are added for a device that has the gate itself.
    angles = (param for param in params if isinstance(param, Number | ParameterExpression))
    return type(operation), *map(_of_param, angles), _of_param(definition)


def _of_evolution(gate: PauliEvolutionGate) -> Any:
    """A transpiler runs the synthesis, ``decompose`` the definition, and a simulator the terms."""
    settings = vars(gate.synthesis)
    is_plain = all(isinstance(value, Number | str | None) for value in settings.values())
    if type(gate.synthesis) not in _REPEATABLE or not is_plain:
        return _unknown()
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = [
        (isinstance(part, SparseObservable), SparseObservable(part).to_sparse_list())
        for part in parts
    ]
    # Asking for a definition would make one. One that is there may have been set by hand.
    definition = (
        gate.definition if type(gate) is not PauliEvolutionGate else vars(gate).get("_definition")
    )
    synthesis = type(gate.synthesis), *sorted(settings.items())
    return digest(terms), _of_param(gate.time), synthesis, _of_param(definition)


def _of_control(operation: Any) -> Any:
    if getattr(operation, "annotations", None):
        return _unknown()
    if isinstance(operation, SwitchCaseOp):
        return repr(operation.target), repr([case for case, _ in operation.cases_specifier()])
    return tuple(repr(getattr(operation, name, None)) for name in ("condition", "duration", "unit"))


def _of_opaque(operation: Any) -> Any:
    """With no definition, an operation is known only if it holds nothing but its parameters."""
    if not _BARE_ATTRIBUTES.issuperset(getattr(operation, "__dict__", [None])):
        return _unknown()
    kind = type(operation)
    # What a class does is not written anywhere that another process could compare.
    mark = None if kind in (Gate, Instruction) else (_PROCESS, id(kind))
    return kind, mark, *map(_of_param, operation.params)


def _of_param(param: Any) -> Any:
    if isinstance(param, Parameter):
        return param.name
    if isinstance(param, float) or param is None or isinstance(param, Number):
        return param
    if isinstance(param, ParameterExpression):
        # A parameter's name may itself look like an expression.
        return str(param), *sorted(parameter.name for parameter in param.parameters)
    if isinstance(param, QuantumCircuit):
        # A phase matters once the gate is controlled.
        return fingerprint(param), _of_param(param.global_phase)
    if isinstance(param, np.ndarray) and not param.dtype.hasobject:
        return digest(param, param.dtype.str)
    if isinstance(param, list | tuple):
        return tuple(map(_of_param, param))
    # The text of any other object may leave something out.
    return (repr(param),) if isinstance(param, str | range) else _unknown()


def _unknown() -> str:
    return uuid.uuid4().hex
