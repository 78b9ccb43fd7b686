"""What a call would cost, before anything is spent."""

from collections.abc import Sequence
from dataclasses import dataclass

from qiskit_spectral._display import Table, Tabular


@dataclass(frozen=True)
class PubPlan:
    """How one pub would be run.

    Attributes:
        method: ``"grid"``, ``"sparse"``, ``"point"`` or ``"unmitigated"``.
        reason: Why that method.
        bases: The measurement bases that need shots.
        rows: The rows that are certain to run, each counted once per basis.
        max_rows: The most rows, if the pilot job finds more of them worth their cost.
        shots: The most shots: zero if the answer is cached.
        hqc: The most Quantinuum credits, or None on other devices.
        seconds: The device time of those shots, by IBM's rule of thumb. None on Quantinuum.
    """

    method: str
    reason: str
    bases: int
    rows: int
    max_rows: int
    shots: int
    hqc: float | None
    seconds: float | None


class Plan(Tabular):
    """The plans of several pubs, by index, and their totals."""

    def __init__(self, pubs: Sequence[PubPlan]) -> None:
        self._pubs = tuple(pubs)

    def __getitem__(self, index: int) -> PubPlan:
        return self._pubs[index]

    def __len__(self) -> int:
        return len(self._pubs)

    @property
    def method(self) -> str:
        """The method of all pubs, or ``"mixed"``."""
        methods = {pub.method for pub in self._pubs}
        return methods.pop() if len(methods) == 1 else "mixed"

    @property
    def rows(self) -> int:
        """The rows that are certain to run."""
        return sum(pub.rows for pub in self._pubs)

    @property
    def shots(self) -> int:
        """The most shots that may be spent."""
        return sum(pub.shots for pub in self._pubs)

    @property
    def hqc(self) -> float | None:
        """The most Quantinuum credits that may be spent, or None on other devices."""
        prices = [pub.hqc for pub in self._pubs if pub.hqc is not None]
        return sum(prices) if prices else None

    @property
    def seconds(self) -> float | None:
        """The device time of :attr:`shots`, by IBM's rule of thumb. None on Quantinuum."""
        times = [pub.seconds for pub in self._pubs if pub.seconds is not None]
        return None if self._pubs and not times else float(sum(times))

    def _table(self) -> Table:
        rows: list[tuple[str, ...]] = [
            (
                str(index),
                p.method,
                str(p.bases),
                f"{p.rows:,} to {p.max_rows:,}",
                f"{p.shots:,}",
                "" if p.seconds is None else f"{p.seconds:,.0f}",
                p.reason,
            )
            for index, p in enumerate(self._pubs)
        ]
        price = "" if self.hqc is None else f" and {self.hqc:,.0f} HQC"
        time = "" if self.seconds is None else f", about {self.seconds:,.0f} s of device time"
        header: tuple[str, ...] = ("pub", "method", "bases", "rows", "max shots", "seconds", "why")
        if self.seconds is None:
            header, *rows = ((*cells[:-2], cells[-1]) for cells in (header, *rows))
        return Table(f"Plan: at most {self.shots:,} shots{price}{time}", [header, *rows])
