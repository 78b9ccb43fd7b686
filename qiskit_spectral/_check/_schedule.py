"""Choosing the shots of a check, so that its plan stays within a minute of device time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qiskit_spectral._check._bare import CIRCUITS_PER_CASE
from qiskit_spectral._check._cases import Case
from qiskit_spectral._check._journal import unfinished_directory
from qiskit_spectral._display import Table, Tabular
from qiskit_spectral._errors import SpectralError
from qiskit_spectral.estimators._spectral import SpectralEstimator
from qiskit_spectral.results._plan import Plan

MOST_SECONDS = 60.0
# A plan rests on IBM's rule of thumb, so a tenth is left for a machine that is slower than that.
_PLANNED_SECONDS = 0.9 * MOST_SECONDS
# The rule of thumb, for the bare run, which no estimator plans. A shot also takes the repetition
# delay and the length of its circuit.
_JOB_SECONDS, _CIRCUIT_SECONDS, _SHOT_SECONDS, _USUAL_REP_DELAY = 2.0, 4e-3, 100e-6, 250e-6
# For each case. With more, the search for a plan takes longer. Fewer tell nothing of a device.
_MOST_SHOTS, _FEWEST_SHOTS = 18_000, 600


@dataclass(frozen=True, repr=False)
class CheckPlan(Tabular):
    """What a check will run, and the most device time that it takes.

    Attributes:
        shots: What each case gets in the mitigated run, and again in the bare run.
        plan: The estimator's plan for the mitigated run.
    """

    cases: Sequence[Case]
    shots: int
    plan: Plan
    bare_seconds: float

    @property
    def seconds(self) -> float:
        """The device time of both runs."""
        if self.plan.seconds is None:
            raise SpectralError("This backend's device time is not known, so it cannot be capped.")
        return self.plan.seconds + self.bare_seconds

    def _table(self) -> Table:
        rows = [["problem", "qubits", "values", "shots", "circuits", "seconds"]]
        for index, case in enumerate(self.cases):
            plan = self.plan[index]
            counts = len(case.qubits), len(case.points), self.shots, plan.max_rows, plan.seconds
            rows.append([case.title, *(f"{count:,.0f}" for count in counts)])
        cases = len(self.cases)
        counts_bare = cases * self.shots, cases * CIRCUITS_PER_CASE, self.bare_seconds
        rows.append(["All three, raw", "", "", *(f"{count:,.0f}" for count in counts_bare)])
        return Table(f"Plan: at most {self.seconds:.0f} s of device time", rows)


def fitted_schedule(estimator: SpectralEstimator, backend: Any, cases: Sequence[Case]) -> CheckPlan:
    """Lower the estimator's budget until the mitigated and the bare run fit in the time together.

    Raises:
        SpectralError: If the device is too slow for any check to fit.
    """
    # Both runs pay for each shot.
    seconds_a_shot = 2 * _seconds_a_shot(backend, cases)
    shots = min(_MOST_SHOTS, _PLANNED_SECONDS / seconds_a_shot)
    while shots >= _FEWEST_SHOTS:
        whole = int(shots // CIRCUITS_PER_CASE) * CIRCUITS_PER_CASE
        schedule = _schedule_at(whole, estimator, backend, cases)
        if schedule.seconds <= _PLANNED_SECONDS:
            return schedule
        shots = max(whole - (schedule.seconds - _PLANNED_SECONDS) / seconds_a_shot, whole / 2)
    raise SpectralError(
        f"{backend.name} is too slow to run {_FEWEST_SHOTS} shots of each problem, raw and "
        f"mitigated, in {MOST_SECONDS:.0f} s. Choose another backend."
    )


def resumed_schedule(
    estimator: SpectralEstimator, backend: Any, cases: Sequence[Case], shots: int
) -> CheckPlan:
    """Return the schedule of a check that has begun, whose shots can no longer change."""
    schedule = _schedule_at(shots, estimator, backend, cases)
    if schedule.seconds > MOST_SECONDS:
        raise SpectralError(
            f"{backend.name} has become slower, so its unfinished check would take "
            f"{schedule.seconds:.0f} s. To start afresh, delete "
            f"{unfinished_directory(backend.name)}."
        )
    return schedule


def _schedule_at(
    shots: int, estimator: SpectralEstimator, backend: Any, cases: Sequence[Case]
) -> CheckPlan:
    """Give the estimator ``shots`` for each case and no more, and return what that takes."""
    estimator.shot_budget, estimator.total_budget = shots, shots * len(cases)
    plan = estimator.plan([case.pub for case in cases])
    bare_seconds = _JOB_SECONDS + _CIRCUIT_SECONDS * CIRCUITS_PER_CASE * len(cases)
    return CheckPlan(cases, shots, plan, bare_seconds + shots * _seconds_a_shot(backend, cases))


def _seconds_a_shot(backend: Any, cases: Sequence[Case]) -> float:
    """Return the time of one bare shot of every case."""
    rest = (getattr(backend, "default_rep_delay", None) or _USUAL_REP_DELAY) + _SHOT_SECONDS
    return sum(rest + _duration(case, backend.target) for case in cases)


def _duration(case: Case, target: Any) -> float:
    """Return a bound on the length of the case's circuit, from the slowest gate on its qubits."""
    slowest = max(
        getattr(properties, "duration", None) or 0.0
        for name in case.circuit.count_ops()
        for qubits, properties in target[name].items()
        if set(qubits) <= set(case.qubits)
    )
    return case.circuit.depth() * slowest
