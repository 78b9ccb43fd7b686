"""The pass manager of ``from_backend``."""

from typing import Any

from qiskit import generate_preset_pass_manager
from qiskit.transpiler import PassManager, Target


class DefaultPassManager(PassManager):
    """Level 2, with the stages that keep Clifford gates Clifford. Level 3 ignores readout error.

    Its seed is fixed, so that a rerun finds its rows in a store. It is built only when it runs,
    because Qiskit's presets cannot be pickled.
    """

    def __init__(self, target: Target) -> None:
        super().__init__()
        self._target = target

    def run(self, circuits: Any, *args: Any, **kwargs: Any) -> Any:
        stages = {"init_method": "spectral", "optimization_method": "spectral"}
        manager = generate_preset_pass_manager(2, target=self._target, seed_transpiler=0, **stages)
        return manager.run(circuits, *args, **kwargs)
