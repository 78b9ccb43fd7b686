"""What a service would refuse is refused here first, before any job has waited in its queue."""

from collections.abc import Iterable, Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ParameterExpression
from qiskit.transpiler import Target

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._targets import has_angle_bounds, misfit

# IBM's range for ``rzz``, which its targets need not show, with the slack that Runtime allows.
_MAX_RZZ = np.pi / 2 + 1e-10


def check_fit(circuit: QuantumCircuit, target: Target | None) -> None:
    """Refuse a circuit that is not transpiled for the target."""
    if target is None:
        return
    lacking = misfit(circuit, target, also={"box"})
    if target.num_qubits and circuit.num_qubits > target.num_qubits:
        lacking = f"qubit {circuit.num_qubits - 1}"
    if lacking:
        raise SpectralError(
            f"The device has no {lacking}, so its service would refuse this circuit. Use "
            "from_backend, which transpiles, or transpile it and map the observables."
        )


def check_readable(labels: Iterable[str], target: Target | None) -> None:
    """Refuse Pauli terms on a qubit that the target cannot measure."""
    if target is None or "measure" not in target or None in target["measure"]:
        return
    measurable = {qubit for (qubit,) in target["measure"]}
    dead = [qubit for qubit in range(target.num_qubits) if qubit not in measurable]
    for qubit in dead:
        if any(qubit < len(label) and label[-1 - qubit] != "I" for label in labels):
            raise SpectralError(
                f"An observable reads qubit {qubit}, which the device cannot measure. Transpile "
                "the circuit onto other qubits."
            )


def check_angles(
    circuit: QuantumCircuit, points: Array, target: Target | None, limits_rzz: bool
) -> None:
    """Refuse a circuit that is to run as it is, if at one of ``points`` an angle is out of range.

    Args:
        points: Shape ``(N, circuit parameters)``.
        limits_rzz: Whether the device takes ``rzz`` only in [0, π/2], whatever its target shows.
    """
    if target is None:
        return
    bounded = {name for name in target.operation_names if has_angle_bounds(target, name)}
    limited = bounded | ({"rzz"} if limits_rzz else set())
    columns = dict(zip(circuit.parameters, points.T.tolist(), strict=True))
    for step in _steps(circuit) if limited else ():
        # The parameter of a loop has no value before the loop runs.
        needed = {p for angle in step.params for p in getattr(angle, "parameters", ())}
        if step.name not in limited or not needed <= columns.keys():
            continue
        for row in range(len(points) if needed else 1):
            angles = [
                float(angle.bind({p: columns[p][row] for p in angle.parameters}))
                if isinstance(angle, ParameterExpression)
                else angle
                for angle in step.params
            ]
            if step.name in bounded:
                allowed = target.supported_angle_bound(step.name, angles)
            else:
                allowed = 0 <= angles[0] <= _MAX_RZZ
            if not allowed:
                raise SpectralError(
                    f"{step.name}({', '.join(f'{angle:g}' for angle in angles)}) is outside the "
                    "device's range, and this circuit has to run as it is. Bind its parameters "
                    "and transpile it again, or use a backend without that gate."
                )


def _steps(circuit: QuantumCircuit) -> Iterator[CircuitInstruction]:
    for step in circuit.data:
        if step.is_control_flow():
            for block in step.operation.blocks:
                yield from _steps(block)
        else:
            yield step
