"""The interface of a method."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

from qiskit_spectral.budget._cost import Cost, Forecast
from qiskit_spectral.execution._requests import Steps

Outcome = TypeVar("Outcome")


class Method(ABC, Generic[Outcome]):
    """A way to answer one pub. Making it raises every refusal, and spends nothing.

    Attributes:
        name: As the metadata gives it, with the ``reason`` for choosing it.
        cost: The most that ``steps`` will spend.
        locks: Held by the job's thread while ``steps`` runs.
    """

    name: str
    reason: str
    cost: Cost
    locks: Sequence[threading.Lock] = ()

    def forecast(self, figures: bool = True) -> Forecast:
        """What to expect of the answer, or only its warnings. It never enters a value."""
        return Forecast()

    @abstractmethod
    def steps(self) -> Steps[Outcome]:
        """Yield requests for rows, be sent their records, and return the answer."""
