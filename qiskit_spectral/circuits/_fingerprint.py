"""Recognising a circuit by its content, whichever objects it is made of."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, ControlFlowOp, Delay, Measure, Reset, Store, SwitchCaseOp
from qiskit.circuit.library import PauliEvolutionGate

from qiskit_spectral._hashing import digest
from qiskit_spectral.circuits._gates import CannotMitigate, definition_of, evolution_terms


def fingerprint(circuit: QuantumCircuit) -> tuple[Hashable, ...]:
    """Equal for circuits that do the same with parameters of the same names."""
    bits = (*circuit.qubits, *circuit.clbits)
    index = {bit: position for position, bit in enumerate(bits)}.__getitem__
    steps = [
        (step.name, step.label, *map(index, step.qubits), *map(str, step.params))
        if step.is_standard_gate()
        else (step.name, step.label, *map(index, step.qubits + step.clbits), _of(step.operation))
        for step in circuit.data
    ]
    return (circuit.num_qubits, tuple(p.name for p in circuit.parameters), *steps)


def _of(operation: Any) -> Any:
    if isinstance(operation, Barrier | Measure | Reset):
        return None
    if isinstance(operation, Delay):
        return str(operation.duration), operation.unit
    if isinstance(operation, PauliEvolutionGate):
        terms, synthesis = evolution_terms(operation), operation.synthesis
        return digest(terms.to_list(), str(operation.time), type(synthesis), synthesis.settings)
    if isinstance(operation, Store):
        return repr(operation.lvalue), repr(operation.rvalue)
    params = tuple(map(_of_param, getattr(operation, "params", ())))
    if isinstance(operation, SwitchCaseOp):
        return repr(operation.target), repr([own for own, _ in operation.cases_specifier()]), params
    if isinstance(operation, ControlFlowOp):
        return repr(getattr(operation, "condition", None)), params
    try:
        return type(operation), params, fingerprint(definition_of(operation))
    except CannotMitigate:
        return type(operation), params


def _of_param(param: Any) -> Hashable:
    if isinstance(param, QuantumCircuit):
        return fingerprint(param)
    return digest(param) if isinstance(param, np.ndarray) else str(param)
