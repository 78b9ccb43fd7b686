"""Bounds on what a piece of work spends."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Forecast(NamedTuple):
    """What the target's error rates suggest of a pub, before any shot.

    Attributes:
        signal: The share of the signal expected to survive the device, or None if unknown.
        error: The RMS of ``stds`` to expect, or None if unknown.
        warnings: What the user must hear before the first job.
    """

    signal: float | None = None
    error: float | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def total(cls, parts: Sequence[Forecast]) -> Forecast:
        """Of a sum whose terms are measured in these parts."""
        signals, errors, warnings = zip(*parts or [cls()], strict=True)
        if None in signals:
            return cls(warnings=sum(warnings, ()))
        return cls(sum(signals) / len(signals), math.hypot(*errors), sum(warnings, ()))


class Cost(NamedTuple):
    """Bounds on a piece of work."""

    bases: int = 0
    fewest_rows: int = 0
    most_rows: int = 0
    shots: int = 0
    noise_scale: float = 1.0

    @classmethod
    def total(cls, costs: Iterable[Cost]) -> Cost:
        *counts, scales = zip(cls(), *costs, strict=True)
        bases, fewest, most, shots = map(sum, counts)
        return cls(bases, fewest, most, shots, max(scales))
