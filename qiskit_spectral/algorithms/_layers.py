"""The search for QAOA's angles: on a landscape if one is affordable, and else by adding layers.

Angles are in the order of ``qaoa_ansatz``: every β, then every γ. Its start is the mixer's highest
state, so the small angles that lower a cost have β < 0 < γ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.algorithms._cost import Cost
from qiskit_spectral.algorithms._optimizer import MIN_BATCH, SpectralOptimizer
from qiskit_spectral.estimators._spectral import SpectralEstimator
from qiskit_spectral.fourier._minimum import minimize

# Good schedules fall in |β| and rise in γ. These factors take one layer's angles to those of two.
_TILT = np.array([[1.35, 0.7], [0.8, 1.4]])
# Larger angles, or fewer layers, are preferred only if they gain this many standard errors.
_CLEARLY = 2.0


class Found(NamedTuple):
    """Some angles, the estimator's value of the cost's varying part there, and its error."""

    angles: Array
    value: float
    std: float

    def is_clearly_below(self, other: Found) -> bool:
        margin = _CLEARLY * np.hypot(self.std, other.std) + 1e-9 * abs(other.value)
        return bool(self.value < other.value - margin)


def depths(reps: int) -> list[int]:
    """The layers of each stage. They about double, since each stage waits for several jobs."""
    return [*depths(-(-reps // 2)), reps] if reps > 1 else [1]


def first_guess(cost: Cost) -> Array:
    """One layer's best angles for a large graph without triangles."""
    return np.array([-np.pi / 8, 0.5 / cost.field])


def deepened(angles: Array, layers: int) -> Array:
    """A start for more layers: the same schedule, with each layer at the middle of its stretch."""
    schedules = angles.reshape(2, -1)
    if schedules.shape[1] == 1:
        schedules = schedules * _TILT
    known, wanted = ((np.arange(count) + 0.5) / count for count in (schedules.shape[1], layers))
    return np.concatenate([np.interp(wanted, known, schedule) for schedule in schedules])


@dataclass(eq=False)
class Search:
    """One run.

    Attributes:
        circuits: For each of the ``depths``, the circuit that the estimator takes.
        rounds: The optimiser's, at each depth.
        evaluations: The points that the optimiser has asked for.
    """

    estimator: BaseEstimatorV2
    cost: Cost
    circuits: dict[int, QuantumCircuit]
    rounds: int
    rng: np.random.Generator
    evaluations: int = 0

    def run(self) -> Found:
        reps = max(self.circuits)
        # The deepest circuit goes first, so that the estimator refuses it before any shot.
        if self._has_landscape(reps):
            return self._on_landscape(reps, anywhere=True)
        if reps > 1 and self._has_landscape(1):
            best = found = self._on_landscape(1, anywhere=False)
        else:
            best = found = self._optimised(1, first_guess(self.cost))
        for layers in depths(reps)[1:]:
            found = self._optimised(layers, deepened(found.angles, layers))
            best = best if best.is_clearly_below(found) else found
        # A layer with both angles at zero does nothing.
        schedules = best.angles.reshape(2, -1)
        padded = np.pad(schedules, [(0, 0), (0, reps - schedules.shape[1])])
        return best._replace(angles=padded.ravel())

    def _pub(self, layers: int) -> tuple[QuantumCircuit, SparsePauliOp]:
        circuit = self.circuits[layers]
        return circuit, self.cost.varying.apply_layout(circuit.layout)

    def _has_landscape(self, layers: int) -> bool:
        """Whether the estimator would rather measure a landscape than the optimiser's points."""
        if not isinstance(self.estimator, SpectralEstimator):
            return False
        start = deepened(first_guess(self.cost), layers)
        count = MIN_BATCH * (self.rounds + 1) * len(depths(layers))
        points = start * np.linspace(0.5, 1.5, count)[:, None]
        try:
            plan = self.estimator.plan([(*self._pub(layers), points)])
        except SpectralError:
            # The budget may still do for one batch. If not, this raises.
            plan = self.estimator.plan([(*self._pub(layers), points[:MIN_BATCH])])
        return plan.method not in ("point", "unmitigated")

    def _on_landscape(self, layers: int, anywhere: bool) -> Found:
        """The lowest point at small angles, from which layers can be added, or else ``anywhere``.

        Of a landscape's many equal minima, that at small angles needs the least of the gates.
        """
        assert isinstance(self.estimator, SpectralEstimator)
        landscape = self.estimator.landscape(*self._pub(layers))
        ranges = np.repeat([(-np.pi / 2, 0), (0, layers / self.cost.field)], layers, axis=0)
        domain = {
            axis: landscape.domain.get(name, tuple(ranges[axis]))
            for axis, name in enumerate(landscape.parameter_names)
        }

        def at(angles: Array) -> Found:
            return Found(angles, float(landscape(angles)), float(landscape.stds(angles)))

        near = at(minimize(landscape.spectrum, domain))
        far = at(landscape.minimum().x) if anywhere else near
        return far if far.is_clearly_below(near) else near

    def _optimised(self, layers: int, start: Array) -> Found:
        pub = self._pub(layers)
        stds: dict[tuple[float, ...], float] = {}

        def energies(points: Array) -> Array:
            data = self.estimator.run([(*pub, points)]).result()[0].data
            stds.update(zip(map(tuple, points), data.stds, strict=True))
            return data.evs

        optimizer = SpectralOptimizer(pub[0], self.cost.varying, self.rounds, self.rng)
        result = optimizer.minimize(energies, start)
        self.evaluations += result.nfev
        return Found(result.x, result.fun, float(stds[tuple(result.x)]))
