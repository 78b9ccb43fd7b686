"""One description of a device. Nothing above this folder looks inside an inner estimator."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from qiskit.primitives import BaseEstimatorV2
from qiskit.transpiler import Target

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.circuits._program import Program
from qiskit_spectral.devices._simulated_noise import SimulatedNoise
from qiskit_spectral.devices._timing import LONGEST_JOB, PLANNED_SHARE, Timing

# Qiskit's default, assumed of an inner estimator that does not show its own.
DEFAULT_SHOTS = 4096
# The ``row_overhead`` of whatever simulates or prepares rows one by one, in milliseconds each.
SLOW_ROW = 2000.0
# IBM's limit, assumed of a service that does not show its own.
MAX_JOB_SHOTS = 10_000_000
# A time limit that leaves a job fewer shots than this is refused.
_FEWEST_JOB_SHOTS = 100


class Price(NamedTuple):
    """The HQC of one run of a circuit, what each shot adds, and the most shots in a run."""

    per_run: float
    per_shot: float
    max_shots: int

    def of(self, rows: int, shots: int) -> float:
        return self.per_run * max(rows, -(-shots // self.max_shots)) + self.per_shot * shots


class Prices(Protocol):
    """What a service charges, if it charges for circuits as well as for shots."""

    def price(self, program: Program, labels: tuple[str, ...]) -> Price:
        """The most that it costs to measure ``program`` in a basis of these terms."""

    def check_affordable(self, hqc: float) -> None:
        """Refuse work that the cap on credits might cut short."""


class Recovery(Protocol):
    """How to get back a job that a service has accepted, even in another process."""

    def follow(self, job: Any, note: Callable[[list[str]], None]) -> None:
        """Call ``note`` with the service's ids for ``job``, as soon as there are any."""

    def resume(
        self, ids: Sequence[str], estimator: Any, pubs: Sequence[Any], precision: float | None
    ) -> Any:
        """The job that ran these pubs, or None if it has failed or the service has lost it."""

    def behind_wrapper(self) -> Recovery | None:
        """The same for a wrapper, whose results must be those that it would have returned."""


class Repetition:
    """How an estimator turns the shots asked of it into shots run. This one adds none."""

    #: How many times over each row is run.
    factor = 1
    #: How many times longer than the circuit that it was given those runs are, on average.
    stretch = 1.0

    @property
    def is_fixed(self) -> bool:
        """Whether a row has the same shots at any precision."""
        return False

    def sampled(self, shots: int) -> int:
        """The shots behind a row's value."""
        return shots

    def padding(self, longest: int) -> int:
        """The most that ``sampled`` adds to a row of up to ``longest`` shots."""
        return 0

    def calibration(self, shots: int) -> int:
        """The shots that a job with such rows spends on no row."""
        return 0

    def spent(self, rows: int, shots: int) -> int:
        """All that a job runs."""
        return rows * self.sampled(shots) * self.factor + self.calibration(shots)


class Settings(NamedTuple):
    """What a user may change between calls: that which bears on the ``noise``, and the rest."""

    noise: object = None
    other: object = None


@dataclass(frozen=True)
class Identity:
    """How a store and a cache tell one device from another.

    Attributes:
        digest: Returns a hash of the device, its noise and its built-in mitigation. It may be slow.
        anonymous: Whether that hash would be the same for any estimator of this class.
        settings: Is quick to call, and changes when the description must be made again.
        details: Returns what else tells devices apart. The first release filed records under
            ``digest`` alone, so anything that it left out goes here.
        opaque: Whether it runs code that no adapter knows, as a wrapper does. ``digest`` then
            describes only the device behind it.
    """

    digest: Callable[[], str]
    anonymous: bool = False
    settings: Callable[[], Settings] = Settings
    details: Callable[[], list[object]] = list
    opaque: bool = False


@dataclass(frozen=True)
class Limits:
    """What a device accepts, and how much of it in one job.

    Attributes:
        job_shots: The most shots of all the rows of a job.
        job_rows: The most rows of a job.
        job_seconds: The device time after which the service ends a job.
        job_layers: The most that the depths of all the rows of a job may add up to.
        job_angles: The most angles that all the rows of a job may hold.
        job_weight: The most that ``gate_weight`` may add up to over all the rows of a job.
        row_shots: The most shots that the service runs of one circuit.
        binds_rows: Whether each row becomes a separate circuit, which its job may keep in memory.
        strict: Whether it refuses a circuit that does not fit its target, once that has been sent.
        check: Refuses a program, with its terms and shots, that the device could never finish.
    """

    job_shots: int = MAX_JOB_SHOTS
    job_rows: int = 100_000
    job_seconds: float = math.inf
    job_layers: float = math.inf
    job_angles: float = math.inf
    job_weight: float = math.inf
    row_shots: float = math.inf
    binds_rows: bool = False
    strict: bool = False
    check: Callable[[Program, Sequence[str], int], None] | None = None


@dataclass(frozen=True)
class Costs:
    """What rows and shots cost, in money and in time.

    Attributes:
        row_price: What the service charges for a circuit, in shots.
        row_overhead: The time that one more row takes, in shots. It sets how finely shots are cut
            into rows.
        prices: What the service charges in credits, if it does.
        timing: The device time of a job. It is None where that is unknown, or is not paid for.
        repetition: What the estimator adds to the shots that are asked of it.
        trims: Whether a job pays for what ``repetition`` adds by giving its rows fewer shots.
        width_is_free: Whether a shot costs the same on all the chip's qubits as on a few.
    """

    row_price: float = 0.0
    row_overhead: float = 0.0
    prices: Prices | None = None
    timing: Timing | None = field(default_factory=Timing)
    repetition: Repetition = field(default_factory=Repetition)
    trims: bool = False
    width_is_free: bool = False


@dataclass(frozen=True)
class NoiseTraits:
    """What is known of a device's noise, and of what its service does to that noise.

    Attributes:
        noisy_gates: The gates that a simulator's noise model names, where it shows no target.
        ignores_scale: Whether its precision is Gaussian noise on a whole observable, whatever the
            weights.
        compiles: Whether the service may remove gates, more from training rows than from others.
        twirls: Whether the estimator itself twirls two-qubit gates, so that we must not.
        decouples: Whether the estimator itself applies dynamical decoupling.
        recalibrates: Whether each job rescales its values by a new calibration, whose error all
            its rows share. Training rows then say nothing of another job's rows.
        hides: What the estimator does to noise before we see it, in words.
        model: That of a simulator, if it can be read.
    """

    noisy_gates: frozenset[str] = frozenset()
    ignores_scale: bool = False
    compiles: bool = False
    twirls: bool = False
    decouples: bool = False
    recalibrates: bool = False
    hides: tuple[str, ...] = ()
    model: SimulatedNoise | None = None


@dataclass(frozen=True)
class Device:
    """What an adapter has found out about an inner estimator.

    Attributes:
        default_precision: What a pub with no precision gets: 0 for exact values, None if unknown.
        simulated: Whether it is known to be a simulator.
        recovery: How to find a job again that the service has accepted, if there is a way.
        bare: The same hardware without the mitigation in ``noise.hides``. It then gets all rows
            but the verbatim ones.
    """

    estimator: BaseEstimatorV2
    identity: Identity
    target: Target | None = None
    default_precision: float | None = None
    simulated: bool = False
    limits: Limits = Limits()
    costs: Costs = Costs()
    noise: NoiseTraits = NoiseTraits()
    recovery: Recovery | None = None
    bare: Device | None = None

    def with_identity(self, **changes: Any) -> Device:
        """Return a copy with these fields of its identity replaced."""
        return replace(self, identity=replace(self.identity, **changes))

    def with_limits(self, **changes: Any) -> Device:
        """Return a copy with these limits replaced."""
        return replace(self, limits=replace(self.limits, **changes))

    def with_costs(self, **changes: Any) -> Device:
        """Return a copy with these costs replaced."""
        return replace(self, costs=replace(self.costs, **changes))

    def with_noise(self, **changes: Any) -> Device:
        """Return a copy with these traits of its noise replaced."""
        return replace(self, noise=replace(self.noise, **changes))

    def timed(self, timing: Timing, job_seconds: float = LONGEST_JOB) -> Device:
        """Return the same device at this pace, with jobs that end within ``job_seconds``."""
        device = self.with_costs(timing=timing)
        return device.with_limits(job_seconds=job_seconds, job_shots=MAX_JOB_SHOTS).running(0.0)

    def running(self, length: float) -> Device:
        """Return the device as it is for circuits of ``length`` seconds.

        Its ``costs.timing`` then counts that length in every shot, and its ``limits.job_shots``
        are no more than end in time.

        Raises:
            SpectralError: If a job has no time for even the smallest row.
        """
        if self.costs.timing is None:
            return self
        timing = self.costs.timing._replace(length=length * self.costs.repetition.stretch)
        in_time = (self.row_seconds - timing.per_row) / timing.per_shot
        if in_time < _FEWEST_JOB_SHOTS and not self.simulated:
            raise self.too_slow(timing.of(1, 1, _FEWEST_JOB_SHOTS))
        job_shots = int(min(self.limits.job_shots, max(in_time, _FEWEST_JOB_SHOTS)))
        return self.with_costs(timing=timing).with_limits(job_shots=job_shots)

    @property
    def row_seconds(self) -> float:
        """The time that all the rows of a job may be planned to take, with their shots."""
        timing = self.costs.timing
        return PLANNED_SHARE * self.limits.job_seconds - timing.per_job if timing else math.inf

    def too_slow(self, seconds: float) -> SpectralError:
        """Return the refusal of a job that takes so long, and that cannot be cut any further."""
        return SpectralError(
            f"One circuit's shots make a job of about {seconds:,.1f} s, and the service would end "
            f"it, and bill it, at {self.limits.job_seconds:,g} s. Raise max_execution_time to "
            f"{math.ceil(seconds / PLANNED_SHARE):,} or more, or ask for fewer shots."
        )

    def jobs_for(self, rows: int, shots: int) -> int:
        """Return the fewest jobs that hold so many rows and shots."""
        shares = [shots / self.limits.job_shots, rows / self.limits.job_rows]
        if timing := self.costs.timing:
            shares.append(timing.of(0, rows, shots) / self.row_seconds)
        return math.ceil(max(shares))

    @property
    def default_shots(self) -> int:
        """What a row costs without a precision."""
        return shots_of(self.default_precision) if self.default_precision else DEFAULT_SHOTS

    @property
    def limits_rzz(self) -> bool:
        """Whether it is real or fake hardware with a native ``rzz``."""
        target = self.target
        return target is not None and "rzz" in target and target.build_coupling_map() is not None


def precision_of(shots: int) -> float:
    """A precision that estimators, which round 1 / precision² up, turn back into ``shots``."""
    return float((shots - 1e-3) ** -0.5)


def shots_of(precision: float) -> int:
    """The shots that reach a precision, forgiving the rounding error of its square."""
    return math.ceil(precision**-2 - 1e-6)
