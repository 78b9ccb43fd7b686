"""An optimiser that learns the energy with the spectral model, one batch of points a round."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit_algorithms.optimizers import Optimizer, OptimizerResult, OptimizerSupportLevel

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError, check_positive, finite_array
from qiskit_spectral.algorithms import _batches, _steps
from qiskit_spectral.algorithms._belief import Belief
from qiskit_spectral.algorithms._prior import Prior

# A round has three points a parameter, which leave plateaus sooner than two, up to the ample size;
# beyond it two, which cost less time. Few parameters are usually shared and have many frequencies,
# hence the least size. The largest bounds a round's memory (benchmarks/optimizers.py).
MIN_BATCH, _AMPLE_BATCH, MAX_BATCH = 16, 80, 512
_CANDIDATES_PER_POINT = 2


class Round(NamedTuple):
    """What one round found.

    Attributes:
        nfev: The points measured so far.
        x: The point round which the batch lay.
        fun: The model's energy there, once it had seen the batch. It can be a little too low.
        std: The model's error in that.
        next_x: The point that the round moved to.
        points: The batch, one point a row.
        values: What the function returned for it.
    """

    nfev: int
    x: Array
    fun: float
    std: float
    next_x: Array
    points: Array
    values: Array


class SpectralResult(OptimizerResult):
    """An ``OptimizerResult`` that also lists its ``rounds``."""

    def __init__(self, x: Array, fun: float, nfev: int, rounds: Sequence[Round]) -> None:
        super().__init__()
        self.x, self.fun, self.nfev, self.nit = x, fun, nfev, len(rounds)
        self.rounds = tuple(rounds)

    def __str__(self) -> str:
        return f"fun: {self.fun:.6g}, nfev: {self.nfev}, nit: {self.nit}\nx: {self.x}"


class SpectralOptimizer(Optimizer):
    """Fits a model that has only the circuit's frequencies to all that it has measured.

    Each round sends one batch, chosen where it teaches the model most, and moves to the model's
    best point within a region that it can trust. One more call measures the energy at the result,
    since the lowest point of a noisy fit is too low. It works with any estimator.

    Args:
        ansatz: The circuit that ``VQE`` gets.
        observable: The operator that ``VQE`` gets, so without the layout. Pass None if the cost
            has other terms, as ``VQD``'s has.
        maxiter: The number of rounds.
        seed: Fixes the choice of points.
        batch_size: Points a round. By default two or three for each parameter, from 16 to 512.
        callback: Called after each round with its ``Round``. It may raise ``StopIteration``.
        vectorized: Whether the cost function takes a whole batch at once, as rows, which makes it
            one job. ``VQE``'s does.

    >>> from qiskit.circuit.library import real_amplitudes
    >>> from qiskit.primitives import StatevectorEstimator
    >>> from qiskit.quantum_info import SparsePauliOp
    >>> from qiskit_algorithms import VQE
    >>> ansatz, operator = real_amplitudes(2, reps=1), SparsePauliOp(["ZZ", "XI"], [3, 4])
    >>> optimizer = SpectralOptimizer(ansatz, operator, maxiter=5, seed=1)
    >>> vqe = VQE(StatevectorEstimator(), ansatz, optimizer, initial_point=[1] * 4)
    >>> round(float(vqe.compute_minimum_eigenvalue(operator).eigenvalue), 3)
    -5.0
    """

    def __init__(
        self,
        ansatz: QuantumCircuit,
        observable: Any,
        maxiter: int = 20,
        seed: int | np.random.Generator | None = None,
        *,
        batch_size: int | None = None,
        callback: Callable[[Round], object] | None = None,
        vectorized: bool = True,
    ) -> None:
        super().__init__()
        check_positive("maxiter", maxiter or 0, whole=True)
        check_positive("batch_size", batch_size, whole=True)
        if batch_size is not None and not 2 <= batch_size <= MAX_BATCH:
            raise SpectralError(f"batch_size must lie between 2 and {MAX_BATCH}, not {batch_size}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
        np.random.default_rng(seed)  # A bad seed is refused here, not inside VQE.
        self._prior = Prior.of(ansatz, observable)
        count = len(self._prior.columns)
        usual = np.clip(np.clip(_AMPLE_BATCH, 2 * count, 3 * count), MIN_BATCH, MAX_BATCH)
        self._width, self._batch_size = ansatz.num_parameters, int(batch_size or usual)
        self._maxiter, self._seed = int(maxiter), seed
        self._callback, self._vectorized = callback, vectorized

    @property
    def settings(self) -> dict[str, Any]:
        """The options, but for the ansatz and the observable."""
        names = "maxiter", "seed", "batch_size", "callback", "vectorized"
        return {name: getattr(self, f"_{name}") for name in names}

    def get_support_level(self) -> dict[str, OptimizerSupportLevel]:
        """It needs an initial point, keeps to bounds, and ignores gradients."""
        return {
            "gradient": OptimizerSupportLevel.ignored,
            "bounds": OptimizerSupportLevel.supported,
            "initial_point": OptimizerSupportLevel.required,
        }

    def minimize(
        self,
        fun: Callable[[Any], Any],
        x0: Any,
        jac: Callable[[Any], Any] | None = None,
        bounds: Sequence[tuple[float | None, float | None]] | None = None,
    ) -> SpectralResult:
        """Minimise ``fun`` from ``x0``, in ``maxiter`` + 1 calls. No point leaves ``bounds``."""
        point = finite_array(x0, "initial parameters")
        if point.shape != (self._width,):
            raise SpectralError(f"Expected {self._width} initial parameters, got {point.shape}.")
        box = _read_bounds(bounds, self._width)
        point, rounds = point.clip(*box), []
        for finished in self._rounds(fun, point, box) if len(self._prior.columns) else ():
            rounds.append(finished)
            point = finished.next_x
            try:
                if self._callback:
                    self._callback(finished)
            except StopIteration:
                break
        # Copies average the noise of a bare estimator. A mitigating one merges them.
        values = self._measure(fun, np.tile(point, (self._batch_size, 1)))
        return SpectralResult(point, float(values.mean()), (len(rounds) + 1) * len(values), rounds)

    def _rounds(self, fun: Callable[[Any], Any], start: Array, box: Array) -> Iterator[Round]:
        prior, size, rng = self._prior, self._batch_size, np.random.default_rng(self._seed)
        width, limits = len(prior.columns), box[:, prior.columns] * prior.scales

        def parameters(scaled: Array) -> Array:
            full = np.tile(start, (*scaled.shape[:-1], 1))
            full[..., prior.columns] = scaled / prior.scales
            return full.clip(*box)

        centre, radius = start[prior.columns] * prior.scales, _steps.FIRST_RADIUS
        # The start itself is measured, as it may well be a good guess.
        batch = np.vstack([centre, centre + _batches.shifts(size - 1, width, rng)]).clip(*limits)
        belief, step, visited = Belief(prior), None, []
        for number in range(1, self._maxiter + 1):
            points = parameters(batch)
            values = self._measure(fun, points)
            model = belief.add(batch, values)
            if step is not None:
                radius = _steps.next_radius(model, step, radius)
            # Early on a bold step explores. The last has no later round to correct it.
            caution = (number / self._maxiter) ** 2
            visited.append(centre)
            step = _steps.best_step(model, np.array(visited), radius, limits, caution)
            (energy,), (variance,) = model.mean(centre[None]), model.variance(centre[None])
            here, there = parameters(centre), parameters(step.end)
            yield Round(
                number * size, here, float(energy), float(variance**0.5), there, points, values
            )

            centre = step.end
            if number < self._maxiter:
                candidates = centre + _batches.shifts(_CANDIDATES_PER_POINT * size, width, rng)
                wanted = centre + _batches.targets(size, width, rng)
                batch = _batches.most_telling(
                    belief.for_planning(),
                    belief.noise,
                    candidates.clip(*limits),
                    wanted.clip(*limits),
                    size,
                )

    def _measure(self, fun: Callable[[Any], Any], points: Array) -> Array:
        rows = points.copy()
        returned = fun(rows) if self._vectorized else [fun(row) for row in rows]
        values = finite_array(np.real_if_close(returned), "values of the cost function").ravel()
        if len(values) != len(points):
            raise SpectralError(
                f"The cost function returned {len(values)} values for {len(points)} points. If it "
                "takes one point at a time, pass vectorized=False."
            )
        return values


def _read_bounds(bounds: Sequence[tuple[float | None, float | None]] | None, width: int) -> Array:
    """The lower and the upper bounds, shape ``(2, width)``."""
    ends = np.full((width, 2), np.nan) if bounds is None else np.array(bounds, dtype=float)
    if ends.shape != (width, 2) or (ends[:, 0] > ends[:, 1]).any():
        raise SpectralError(f"Expected {width} bounds of the form (low, high), got {bounds!r:.80}.")
    return np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
