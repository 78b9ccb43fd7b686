"""The interface of a method."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

from qiskit_spectral.budget._cost import Cost, Forecast, Quote
from qiskit_spectral.execution._requests import Steps

Outcome = TypeVar("Outcome")


class Method(ABC, Generic[Outcome]):
    """A way to answer one pub. Making one raises every refusal, and spends nothing.

    Attributes:
        name: As the metadata gives it.
        reason: Why it was chosen.
        cost: The most that ``steps`` will spend.
        tiles: How many copies of the circuit each row holds.
        locks: Held by the job's thread while ``steps`` runs.
    """

    name: str
    reason: str
    cost: Cost
    tiles: int = 1
    locks: Sequence[threading.Lock] = ()

    def quote(self) -> Quote:
        """Return what ``steps`` is expected to cost, for the planner to compare."""
        return Quote(self.cost.shots, self.cost.shots)

    def forecast(self) -> Forecast:
        """Return what to expect of the answer. It never enters a value."""
        return Forecast()

    def early_warnings(self) -> tuple[str, ...]:
        """Return what the user must hear before the first job."""
        return ()

    def reserve(self) -> None:
        """Tell the call's later pubs what this one will measure, now that it has been chosen."""

    @abstractmethod
    def steps(self) -> Steps[Outcome]:
        """Yield requests for rows, be sent their records, and return the answer."""
