"""What an estimator remembers between calls: analysed circuits, landscapes and models."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from qiskit.transpiler import Target

from qiskit_spectral._hashing import digest
from qiskit_spectral.execution._requests import Request, Steps


class Entry(Protocol):
    """Anything that the cache can hold."""

    @property
    def nbytes(self) -> int:
        """The rough size of the entry in memory."""


class Cache:
    """Drops the least recently used entries, but never those of the latest call."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._entries: OrderedDict[Hashable, tuple[Entry, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Cache], tuple[int]]:
        return Cache, (self._max_bytes,)

    def get(self, key: Hashable) -> Any:
        """Return the entry under a key, or None if there is none."""
        with self._lock:
            if key not in self._entries:
                return None
            entry, _ = self._entries[key]
            return entry

    def keep(self, entries: Mapping[Hashable, Entry], *, replace: bool = True) -> None:
        """Add or re-weigh entries. With ``replace=False``, a newer entry under a key stays."""
        with self._lock:
            for key, entry in entries.items():
                present, size = self._entries.pop(key, (entry, 0))
                kept = entry if replace else present
                new_size = kept.nbytes
                self._entries[key] = kept, new_size
                self._bytes += new_size - size
            while self._bytes > self._max_bytes and len(self._entries) > len(entries):
                _, (_, size) = self._entries.popitem(last=False)
                self._bytes -= size


@dataclass(eq=False)
class Findings:
    """What rows have shown of an inner estimator that hides its default shots."""

    default_shots: float | None = None
    nbytes: int = 0


@dataclass(eq=False)
class RowSizes:
    """Lets the pubs of a call give their rows the same shots, since only such rows share a job."""

    _proposals: list[int] = field(default_factory=list)

    def agreed(self, proposal: int, smallest: float) -> Steps[int]:
        """Return the shots to give each row, once all pubs have made their proposals.

        It is the least proposal, leaving out those under the ``smallest`` that suits this pub.
        """
        proposals = self._proposals
        proposals.append(proposal)
        # Asking for no rows runs no job, and lets the other pubs catch up.
        yield []
        if self._proposals is proposals:
            self._proposals = []
        return min(size for size in proposals if size >= min(smallest, proposal))


@dataclass(eq=False)
class Memory:
    """One call's view of the cache, which takes its entries only once every pub is accepted.

    Attributes:
        not_before: The time of the oldest measurement that may still be used.
        holds: Whether a store has the records of all these requests. None without a store.
        target_for: The target with which to plan a circuit, given its name. None without a store.
        claimed: Work that an earlier pub of the call has already counted in its cost.
        row_sizes: Where the pubs agree on the shots of a row.
        scratch: What else the pubs of the call tell each other, which ends with the call.
    """

    cache: Cache
    entropy: int
    not_before: float
    holds: Callable[[Sequence[Request]], bool] | None = None
    target_for: Callable[[str], Target | None] | None = None
    entries: dict[Hashable, Entry] = field(default_factory=dict)
    claimed: set[object] = field(default_factory=set)
    row_sizes: RowSizes = field(default_factory=RowSizes)
    scratch: dict[Hashable, Any] = field(default_factory=dict)

    def entry(self, key: Hashable, prepare: Callable[[Any], Entry]) -> Any:
        """Return this call's version of a cache entry.

        On first use, ``prepare`` makes it from the cached entry, or from None if there is none.
        """
        if (entry := self.entries.get(key)) is None:
            entry = self.entries[key] = prepare(self.cache.get(key))
        return entry

    @property
    def findings(self) -> Findings:
        """What rows have shown of the inner estimator so far."""
        return self.entry("findings", lambda cached: cached or Findings())

    def seed(self, *names: object) -> str:
        """Return a seed that depends only on the estimator's seed and on these names."""
        return digest(self.entropy, *names)
