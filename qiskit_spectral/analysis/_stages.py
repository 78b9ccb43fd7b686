"""Transpiler stages, both named ``spectral``, that optimise and leave Clifford gates Clifford.

Qiskit's levels 2 and 3 resynthesise two-qubit blocks, and the new gates have arbitrary angles.
These stages cancel and merge gates instead.
"""

from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.passmanager import ConditionalController, DoWhileController, PropertySet
from qiskit.transpiler import PassManager, PassManagerConfig
from qiskit.transpiler.passes import (
    ApplyLayout,
    CommutativeInverseCancellation,
    FixedPoint,
    InverseCancellation,
    Optimize1qGatesDecomposition,
    RemoveIdentityEquivalent,
    Size,
    VF2PostLayout,
)
from qiskit.transpiler.passes.layout.vf2_post_layout import VF2PostLayoutStopReason
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)

# How long the search for better qubits may go on: as in Qiskit's own stage.
_LAYOUT_SEARCH = {"call_limit": 300_000, "max_trials": 2_500}
# Before Qiskit 2.2, InverseCancellation has no list of its own.
_GATES = get_standard_gate_name_mapping()
_INVERSES = [
    *(_GATES[name] for name in ("x", "y", "z", "h", "cx", "cy", "cz", "ch", "ecr", "swap")),
    *((_GATES[name], _GATES[f"{name}dg"]) for name in ("s", "sx", "t", "cs")),
]


class CliffordPreservingInit(PassManagerStagePlugin):
    """Qiskit's ``init`` stage at level 1, the highest that does not collect two-qubit blocks."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        level = 0 if optimization_level == 0 else 1
        plugins = PassManagerStagePluginManager()
        return plugins.get_passmanager_stage("init", "default", pass_manager_config, level)


class CliffordPreservingOptimization(PassManagerStagePlugin):
    """Cancels inverse pairs, also across commuting gates, and merges one-qubit runs.

    At level 3 it ends as Qiskit's stage does, by moving the circuit to better qubits.
    """

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        if optimization_level == 0:
            return PassManager()
        target = pass_manager_config.target
        passes = [
            RemoveIdentityEquivalent(),
            InverseCancellation(_INVERSES),
            CommutativeInverseCancellation(),
            Optimize1qGatesDecomposition(basis=pass_manager_config.basis_gates, target=target),
            Size(recurse=True),
            FixedPoint("size"),
        ]
        manager = PassManager(
            DoWhileController(passes, do_while=lambda found: not found["size_fixed_point"])
        )
        if optimization_level == 3 and _may_choose_qubits(pass_manager_config):
            manager.append(VF2PostLayout(target, seed=-1, strict_direction=True, **_LAYOUT_SEARCH))
            manager.append(ConditionalController(ApplyLayout(), condition=_found_better_qubits))
        return manager


def _found_better_qubits(properties: PropertySet) -> bool:
    # The routing stage's search may have left a layout of its own among the properties.
    return properties["VF2PostLayout_stop_reason"] is VF2PostLayoutStopReason.SOLUTION_FOUND


def _may_choose_qubits(config: PassManagerConfig) -> bool:
    chosen = config.initial_layout is not None or config.layout_method is not None
    return config.target is not None and bool(config.coupling_map) and not chosen
