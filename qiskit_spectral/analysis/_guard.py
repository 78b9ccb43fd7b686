"""The last check before a circuit is mitigated: its rows must run on the gates that it came in."""

from collections.abc import Set

from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.circuits._gates import CLIFFORDS, ROTATIONS, CannotMitigate
from qiskit_spectral.circuits._targets import fits, misfit, takes_any_angles

# A program has these exactly where the circuit does. An rzz may gain a gate that steers it.
_UNTOUCHED = frozenset({*CLIFFORDS, *ROTATIONS, "barrier", "delay"} - {"rzz"})
# Dropping these, or running them as an rz, changes no pulse.
_WITHOUT_PULSES = frozenset({"reset", "store", "global_phase", "t", "tdg"})
_FIX = "Transpile it to rotations with free angles and Clifford gates."


def check_gates(
    circuit: QuantumCircuit,
    problem: Problem,
    target: Target | None,
    is_final: bool,
    noisy_gates: Set[str],
) -> None:
    """Refuse to send a device other gates than it has, or than the user chose for it.

    Args:
        is_final: The circuit's gates are the device's own, and must not be replaced.
        noisy_gates: Nor must these. A simulator would run their replacements without their noise.
    """
    names = set(circuit.count_ops())
    if names <= _UNTOUCHED and all(takes_any_angles(target, name) for name in names):
        return
    native = (names if is_final else names & noisy_gates) - _WITHOUT_PULSES
    fitted = target is not None and fits(circuit, target)
    if not (fitted or is_final or native - _UNTOUCHED):
        return
    program = problem.program().circuit
    sent = set(program.count_ops())
    if lost := native - sent:
        raise CannotMitigate(
            f"The native gate '{min(lost)}' would have to be replaced by others. {_FIX}"
        )
    lacking = None
    if fitted:
        # The range of rzz is one that programs keep to.
        limited = sorted(name for name in sent - {"rzz"} if not takes_any_angles(target, name))
        lacking = f"'{limited[0]}' at any angle" if limited else misfit(program, target)
    elif is_final and target is None:
        lacking = next((f"'{name}'" for name in sorted(sent - names)), None)
    if lacking:
        raise CannotMitigate(
            f"Mitigating this circuit needs {lacking}, which the device is not known to run. {_FIX}"
        )
