"""What all the calls on one estimator have spent, and the cap on it."""

from __future__ import annotations

import threading
from typing import Any

from qiskit_spectral._errors import SpectralError


class Ledger:
    """A call at work holds the rest of its plan, so that calls in parallel cannot pass the cap."""

    def __init__(self, total_budget: int | None) -> None:
        self.shots, self.jobs, self.seconds = 0, 0, 0.0
        self._total_budget = total_budget
        self._tabs: set[Tab] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        spent = {"shots": self.shots, "jobs": self.jobs, "seconds": self.seconds}
        return Ledger, (self._total_budget,), spent

    def open(self, shots: int) -> Tab:
        """Set aside the most that a call may spend, or refuse it."""
        with self._lock:
            used = self.shots + sum(max(tab.unspent, 0) for tab in self._tabs)
            if shots and self._total_budget is not None and used + shots > self._total_budget:
                raise SpectralError(
                    f"This call may spend {shots:,} shots, and {used:,} of total_budget="
                    f"{self._total_budget} are used. Raise total_budget, or set a shot_budget "
                    "within what is left."
                )
            self._tabs.add(tab := Tab(self, shots))
        return tab


class Tab:
    """One call's entries in the ledger."""

    def __init__(self, ledger: Ledger, shots: int) -> None:
        self._ledger, self.unspent = ledger, shots

    def charge(self, jobs: int, shots: int, seconds: float) -> None:
        ledger = self._ledger
        with ledger._lock:
            self.unspent -= shots
            ledger.jobs += jobs
            ledger.shots += shots
            ledger.seconds += seconds

    def close(self) -> None:
        with self._ledger._lock:
            self._ledger._tabs.discard(self)
