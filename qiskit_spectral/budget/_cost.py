"""What a piece of work may cost, what to expect of it, and what a loop has cost so far."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Cost(NamedTuple):
    """Bounds on a piece of work, which a plan shows and ``total_budget`` is checked against.

    Attributes:
        bases: The measurement bases that need shots.
        fewest_rows: The rows that are certain to run.
        most_rows: The most rows that may run.
        shots: The most shots.
        noise_scale: The deepest folding that a row may have.
        rounds: The most rounds of jobs.
    """

    bases: int = 0
    fewest_rows: int = 0
    most_rows: int = 0
    shots: int = 0
    noise_scale: float = 1.0
    rounds: int = 1

    @classmethod
    def total(cls, costs: Iterable[Cost]) -> Cost:
        """Return the bounds on pieces of work that share their rounds."""
        parts = [cls(), *costs]
        return cls(
            bases=sum(part.bases for part in parts),
            fewest_rows=sum(part.fewest_rows for part in parts),
            most_rows=sum(part.most_rows for part in parts),
            shots=sum(part.shots for part in parts),
            noise_scale=max(part.noise_scale for part in parts),
            rounds=max(part.rounds for part in parts),
        )


class Quote(NamedTuple):
    """What a method is expected to cost: its ``shots``, and their ``price`` with that of its rows.

    The price is counted in shots.
    """

    shots: float = 0.0
    price: float = 0.0

    @classmethod
    def total(cls, quotes: Iterable[Quote]) -> Quote:
        """Return the sum of several quotes."""
        parts = [cls(), *quotes]
        return cls(sum(part.shots for part in parts), sum(part.price for part in parts))


class Forecast(NamedTuple):
    """What the target's error rates, or earlier rows, suggest of a pub before any new shot.

    Attributes:
        signal: The share of the signal expected to survive the device.
        error: The RMS of ``stds`` to expect.
        informed: False if the device lists no error rates, so that typical ones were assumed.
    """

    signal: float = 1.0
    error: float = 0.0
    informed: bool = False

    @classmethod
    def total(cls, parts: Sequence[Forecast]) -> Forecast:
        """Return the forecast of a sum whose terms are measured in these parts."""
        if not parts:
            return cls()
        return cls(
            signal=sum(part.signal for part in parts) / len(parts),
            error=math.hypot(*(part.error for part in parts)),
            informed=all(part.informed for part in parts),
        )


class Account(NamedTuple):
    """What the calls for some terms of a circuit have cost while no whole landscape was measured.

    Attributes:
        bare_rows: What the inner estimator would have run for them.
        shots: The shots that they took.
        price: Those shots, plus the price of their rows.
    """

    bare_rows: float = 0.0
    shots: float = 0.0
    price: float = 0.0

    def plus(self, bare_rows: float, paid: Quote) -> Account:
        """Return the account with one more call."""
        return Account(self.bare_rows + bare_rows, self.shots + paid.shots, self.price + paid.price)
