"""QAOA's circuit at any number of layers, and the meaning of each of its angles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp

from qiskit_spectral._arrays import Array
from qiskit_spectral.algorithms._cost import DiagonalCost
from qiskit_spectral.algorithms._mixer import Mixer, MixerLike, evolution, read_part


class Angles(NamedTuple):
    """The values of a QAOA circuit's parameters.

    Attributes:
        initial: Those of the initial state, which usually has none.
        betas: The mixer's, shape ``(layers, parameters of the mixer)``.
        gammas: The cost's, shape ``(layers, 1)``, or ``(layers, 0)`` if the cost is constant.
    """

    initial: Array
    betas: Array
    gammas: Array

    @property
    def layers(self) -> int:
        return len(self.betas)

    @property
    def point(self) -> Array:
        """All values, in the order of the parameters of ``LayeredAnsatz.circuit``."""
        return np.concatenate([part.ravel() for part in self])

    def padded(self, layers: int) -> Angles:
        """Return these angles, followed by zeros up to so many layers."""
        after = [(0, layers - self.layers), (0, 0)]
        return Angles(self.initial, np.pad(self.betas, after), np.pad(self.gammas, after))


@dataclass(frozen=True, eq=False)
class LayeredAnsatz:
    """An initial state, and then layers of exp(−iγ·cost) and the mixer.

    Attributes:
        is_standard: Whether the initial state and the mixer are the defaults, |+…+⟩ and ΣX.
    """

    cost: DiagonalCost
    initial_state: QuantumCircuit
    mixer: Mixer
    is_standard: bool

    @classmethod
    def of(
        cls, cost: DiagonalCost, initial_state: QuantumCircuit | None, mixer: MixerLike | None
    ) -> LayeredAnsatz:
        """Check the user's parts against the cost, and fill in the defaults."""
        width, is_standard = cost.varying.num_qubits, initial_state is None and mixer is None
        if initial_state is None:
            initial_state = QuantumCircuit(width)
            initial_state.h(range(width))
        initial_state = read_part("initial_state", initial_state, width)
        return cls(cost, initial_state, Mixer.of(mixer, width), is_standard)

    def with_terms(self, terms: SparsePauliOp) -> LayeredAnsatz:
        """Return the ansatz of another cost, whose terms run in the order given."""
        return replace(self, cost=DiagonalCost(0.0, terms))

    def zeros(self, layers: int) -> Angles:
        """Return angles that are all zero."""
        return Angles(
            np.zeros(self.initial_state.num_parameters),
            np.zeros((layers, self.mixer.circuit.num_parameters)),
            np.zeros((layers, 0 if self.cost.is_constant else 1)),
        )

    def angles(self, point: Array, layers: int) -> Angles:
        """Return the angles whose ``point`` this is."""
        blank = self.zeros(layers)
        parts = np.split(point, np.cumsum([blank.initial.size, blank.betas.size]))
        return Angles(*(part.reshape(like.shape) for part, like in zip(parts, blank, strict=True)))

    def circuit(self, layers: int) -> QuantumCircuit:
        """Return the circuit whose parameters are α for the initial state, then β, then γ."""
        names = ParameterVector("α", self.initial_state.num_parameters)
        return self._after(self.initial_state.assign_parameters(names), layers)

    def as_qiskit_names_it(self, angles: Angles) -> tuple[QuantumCircuit, Array]:
        """Return a circuit that keeps the initial state's own parameters, and its point."""
        circuit = self._after(self.initial_state, angles.layers)
        given = dict(zip(self.initial_state.parameters, angles.initial, strict=True))
        others = iter(angles.point[len(given) :])
        return circuit, np.array(
            [given[p] if p in given else next(others) for p in circuit.parameters]
        )

    def _after(self, initial_state: QuantumCircuit, layers: int) -> QuantumCircuit:
        # Every second layer runs the cost's terms backwards, and so retraces the swaps of the one
        # before. The terms commute, so the state is the same.
        phases = evolution(self.cost.varying), evolution(self.cost.varying[::-1])
        per_mixer, per_phase = self.mixer.circuit.num_parameters, phases[0].num_parameters
        betas = ParameterVector("β", layers * per_mixer)
        gammas = ParameterVector("γ", layers * per_phase)
        circuit = initial_state.copy("QAOA")
        for layer in range(layers):
            for part, names in (phases[layer % 2], gammas), (self.mixer.circuit, betas):
                count = part.num_parameters
                renamed = part.assign_parameters(names[layer * count : (layer + 1) * count])
                circuit.compose(renamed, inplace=True)
        return circuit
