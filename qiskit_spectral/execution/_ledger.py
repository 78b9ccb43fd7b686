"""What all the calls on one estimator have spent, and the cap on it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from typing import Any

from qiskit_spectral._errors import SpectralError, SpectralWarning

# Asks a service for the seconds that it has charged, which are zero or None until it knows.
Report = Callable[[], float | None]


class Ledger:
    """A call at work holds the rest of its plan, so that calls in parallel cannot pass the cap."""

    def __init__(self, total_budget: int | None) -> None:
        self.shots, self.jobs, self.total_budget = 0, 0, total_budget
        self._seconds = 0.0
        self._estimates: list[tuple[Report, float]] = []
        self._tabs: set[Tab] = set()
        self._lock = threading.Lock()

    def __deepcopy__(self, memo: dict[int, Any]) -> Ledger:
        """Libraries copy estimators unasked, and each copy must not get the whole cap again."""
        if self.total_budget is not None:
            return self
        twin = Ledger(None)
        vars(twin).update(self._spent())
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        if self.total_budget is not None:
            left = max(self.total_budget - self.shots, 0)
            warnings.warn(
                f"A pickled estimator cannot share total_budget: each copy may spend the {left:,} "
                "shots that are left, and so may the original. Set total_budget on each to its "
                "share.",
                SpectralWarning,
                stacklevel=2,
            )
        return Ledger, (self.total_budget,), self._spent()

    def seconds(self) -> float:
        """The device time so far. Jobs whose time was not yet known are asked again."""
        with self._lock:
            estimates, self._estimates = self._estimates, []
        for report, estimate in estimates:
            self.correct(report, estimate)
        return self._seconds

    def correct(self, report: Report, estimate: float) -> None:
        """Replace the seconds charged for a job by those that it reports, once it does."""
        seconds = reported(report)
        with self._lock:
            if seconds:
                self._seconds += seconds - estimate
            else:
                self._estimates.append((report, estimate))

    def open(self, shots: int) -> Tab:
        """Set aside the most that a call may spend, or refuse it."""
        with self._lock:
            used = self.shots + sum(max(tab.unspent, 0) for tab in self._tabs)
            if shots and self.total_budget is not None and used + shots > self.total_budget:
                raise SpectralError(
                    f"This call may spend {shots:,} shots, and {used:,} of total_budget="
                    f"{self.total_budget} are used. Raise total_budget, or set a shot_budget "
                    "within what is left."
                )
            self._tabs.add(tab := Tab(self, shots))
        return tab

    def _spent(self) -> dict[str, float]:
        return {"shots": self.shots, "jobs": self.jobs, "_seconds": self._seconds}


class Tab:
    """One call's entries in the ledger."""

    def __init__(self, ledger: Ledger, shots: int) -> None:
        self.ledger, self.unspent = ledger, shots

    def charge(self, jobs: int, shots: int, seconds: float) -> None:
        ledger = self.ledger
        with ledger._lock:
            self.unspent -= shots
            ledger.jobs += jobs
            ledger.shots += shots
            ledger._seconds += seconds

    def close(self) -> None:
        with self.ledger._lock:
            self.ledger._tabs.discard(self)


def reported(report: Report) -> float:
    """The seconds, or zero if the service does not know them or cannot be reached."""
    try:
        return float(report() or 0.0)
    except Exception:  # Each service has its own errors, and the estimate stands meanwhile.
        return 0.0
