"""Frequency supports of circuits: the choice of tier, the function and the transpiler pass."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from qiskit import QuantumCircuit
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import check_choice
from qiskit_spectral.analysis._bounds import bounding_box
from qiskit_spectral.analysis._cones import Rotations
from qiskit_spectral.analysis._exact import ExactTier
from qiskit_spectral.analysis._graph import TooMuchWork, Work
from qiskit_spectral.circuits._observables import read_observable
from qiskit_spectral.circuits._template import Template
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.fourier._support import Box, Support

Tier = Literal["auto", "bounds"]

# Roughly three million steps make a second.
WORK_PER_TERM = 2_000_000
WORK_PER_OBSERVABLE = 12_000_000
_FAILURES_BEFORE_GIVING_UP = 3
# For all the terms that only the exact tier could bring under a caller's limit, per function of
# that limit. More finds a few more landscapes, and delays every pub that has none (`speed`
# benchmark).
_OPTIONAL_WORK_PER_FUNCTION = 5_000


def frequency_support(
    circuit: QuantumCircuit | DAGCircuit, observable: Any, *, tier: Tier = "auto"
) -> Support:
    """The frequencies that the expectation value of ``observable`` can hold.

    Args:
        circuit: Any unitary circuit, transpiled or not, whose angles are linear in its parameters.
        observable: One observable on all its qubits, in any form that an estimator takes.
        tier: ``"auto"`` sums each term's Pauli paths while a work limit allows, and bounds the
            rest. ``"bounds"`` uses light cones and commutation alone.

    >>> from qiskit.circuit import Parameter
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0), circuit.cry(Parameter("t"), 0, 1)
    >>> frequency_support(circuit, "ZI").frequencies.tolist()
    [[-1.0], [1.0]]
    """
    check_choice("tier", tier, ("auto", "bounds"))
    if isinstance(circuit, DAGCircuit):
        circuit = dag_to_circuit(circuit)
    template = Template.of(circuit)
    return support_of(Rotations(template), read_observable(circuit, observable), tier)


class FrequencySupportAnalysis(AnalysisPass):
    """Writes :func:`frequency_support` to ``property_set["frequency_support"]``.

    ``observable`` must be on the qubits that the circuit has where the pass runs.
    """

    def __init__(self, observable: Any, *, tier: Tier = "auto") -> None:
        super().__init__()
        self._observable, self._tier = observable, tier

    def run(self, dag: DAGCircuit) -> None:
        """Analyse ``dag``."""
        support = frequency_support(dag, self._observable, tier=self._tier)
        self.property_set["frequency_support"] = support


def support_of(rotations: Rotations, labels: Iterable[str], tier: Tier) -> Support:
    parts = dict(term_supports(rotations, labels, tier))
    names = rotations.template.parameter_names
    return Support(parts, names, gate_bounds(rotations, parts))


def term_supports(
    rotations: Rotations, labels: Iterable[str], tier: Tier, limit: float = np.inf
) -> Iterator[tuple[str, Basis | Box]]:
    """The support of each term, lazily, so that a caller can stop at one that is too large.

    A term whose bounds hold more than ``limit`` functions gets only a little of the exact tier.
    """
    rotations.template.check_spectrum()
    exact, failures = ExactTier(rotations), 0
    remaining, optional = WORK_PER_OBSERVABLE, _OPTIONAL_WORK_PER_FUNCTION * limit
    for label in labels:
        cone = rotations.cone(label)
        if cone.vanishes:
            yield label, exact.nothing
            continue
        box = bounding_box(rotations, cone) if limit < np.inf else None
        is_optional = box is not None and box.size > limit
        allowed = int(min(WORK_PER_TERM, optional)) if is_optional else WORK_PER_TERM
        part: Basis | Box | None = None
        if tier == "auto" and remaining > 0 and failures < _FAILURES_BEFORE_GIVING_UP:
            work = Work(allowed)
            try:
                part = exact.basis(cone, work)
            except TooMuchWork:
                failures += 1
            remaining -= allowed - work.remaining
            optional -= (allowed - work.remaining) * is_optional
        yield label, part or box or bounding_box(rotations, cone)


def largest_first(rotations: Rotations, labels: Sequence[str]) -> list[str]:
    """The order in which a term that is too large tends to show soonest."""
    return sorted(labels, key=lambda label: -rotations.cone(label).mask.bit_count())


def gate_bounds(rotations: Rotations, labels: Iterable[str]) -> Array:
    """The largest frequency of each parameter that noise independent of the angles can make.

    Noise undoes cancellations and moves the input state, so this counts every rotation in the
    backward light cone of the gates, whether or not it commutes.
    """
    template = rotations.template
    bounds = np.zeros(len(template.parameter_names))
    sizes = abs(template.slopes)
    supports = {sum(1 << q for q, p in enumerate(reversed(label)) if p != "I") for label in labels}
    for support in supports:
        inside = np.array([bool(reach & support) for reach in template.rotation_reach], dtype=float)
        bounds = np.maximum(bounds, inside @ sizes)
    return bounds
