"""Transpiler stages, both named ``spectral``, that optimise and leave Clifford gates Clifford.

Qiskit's levels 2 and 3 resynthesise two-qubit blocks, and the new gates have arbitrary angles.
These stages cancel and merge gates instead.
"""

from qiskit.passmanager import DoWhileController
from qiskit.transpiler import PassManager, PassManagerConfig
from qiskit.transpiler.passes import (
    CommutativeInverseCancellation,
    FixedPoint,
    InverseCancellation,
    Optimize1qGatesDecomposition,
    RemoveIdentityEquivalent,
    Size,
)
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)


class CliffordPreservingInit(PassManagerStagePlugin):
    """Qiskit's ``init`` stage at level 1, the highest that does not collect two-qubit blocks."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        level = 0 if optimization_level == 0 else 1
        plugins = PassManagerStagePluginManager()
        return plugins.get_passmanager_stage("init", "default", pass_manager_config, level)


class CliffordPreservingOptimization(PassManagerStagePlugin):
    """Cancels inverse pairs, also across commuting gates, and merges one-qubit runs."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        if optimization_level == 0:
            return PassManager()
        target = pass_manager_config.target
        passes = [
            RemoveIdentityEquivalent(),
            InverseCancellation(),
            CommutativeInverseCancellation(),
            Optimize1qGatesDecomposition(basis=pass_manager_config.basis_gates, target=target),
            Size(recurse=True),
            FixedPoint("size"),
        ]
        return PassManager(
            DoWhileController(
                passes, do_while=lambda properties: not properties["size_fixed_point"]
            )
        )
