"""Bounds on what a piece of work spends."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple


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
