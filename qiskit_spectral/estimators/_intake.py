"""From a user's circuit to a ``Problem``: transpiled and analysed once, and found by content."""

from collections.abc import Mapping
from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.passmanager import BasePassManager

from qiskit_spectral._errors import SpectralError, finite_array
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.circuits._gates import fingerprint, without_final_measurements
from qiskit_spectral.devices._device import Device
from qiskit_spectral.estimators._options import parameter_name
from qiskit_spectral.methods._memory import Memory

Fixed = Mapping[Parameter | str, float]


@dataclass(frozen=True)
class Intake:
    """Reads the circuits of one estimator."""

    device: Device
    pass_manager: BasePassManager | None

    def problem(
        self, circuit: QuantumCircuit, memory: Memory, fixed: Fixed | None = None
    ) -> Problem:
        """The analysed circuit, or its slice. A circuit is transpiled once for all its slices."""
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
        key = ("problem", fingerprint(circuit), circuit.layout is not None)
        problem = memory.entry(key, lambda cached: cached or self._analyse(circuit))
        if not fixed:
            return problem
        values = by_name(fixed)
        if unknown := values.keys() - set(problem.template.parameter_names):
            raise SpectralError(f"fixed names {sorted(unknown)}, which the circuit does not have.")
        sliced = (key, tuple(values.items()))
        return memory.entry(sliced, lambda cached: cached or problem.sliced(values))

    def _analyse(self, circuit: QuantumCircuit) -> Problem:
        names, positions = [parameter.name for parameter in circuit.parameters], None
        if self.pass_manager is None:
            circuit = circuit.copy()
        elif circuit.layout is not None:
            raise SpectralError(
                "The circuit is already transpiled. Pass the logical one, or drop pass_manager."
            )
        else:
            circuit = self.pass_manager.run(without_final_measurements(circuit))
            positions = circuit.layout and circuit.layout.final_index_layout()
        is_isa = circuit.layout is not None and self.device.prices is None
        return Problem(circuit, names, positions, is_isa or self.device.limits_rzz)


def by_name(fixed: Fixed) -> dict[str, float]:
    values = finite_array(list(fixed.values()), "fixed values").tolist()
    return dict(sorted(zip(map(parameter_name, fixed), values, strict=True)))
