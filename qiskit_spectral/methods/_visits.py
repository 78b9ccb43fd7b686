"""What calls have measured and paid while a whole landscape was too dear, kept for that one."""

from collections import deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.budget._cost import Account, Quote
from qiskit_spectral.budget._rates import Rates
from qiskit_spectral.cdr._draws import COUNT, ERRORS, variance
from qiskit_spectral.cdr._inference import TermFit
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.fourier._designs import Domain
from qiskit_spectral.methods._round import Receipt

# The values that are kept of each term. Using them takes time as their cube.
_KEPT = 400
# The most accounts and quotes that are kept, for a loop whose observables never repeat.
_MOST_KINDS = 64


@dataclass(eq=False)
class Visits:
    """The earlier calls on one circuit. It holds mitigated values, since raw rows have drifted.

    Attributes:
        since: When the oldest of them was measured.
        seen: For each term, points with the draws of their values.
        span: The range of the latest landscape that was measured for one sweep, if any.
        quotes: What a whole landscape would cost, by kind of pub, so that a loop asks only once.
    """

    since: float = np.inf
    seen: dict[str, deque[tuple[Array, Array]]] = field(default_factory=dict)
    span: Domain = field(default_factory=dict)
    quotes: dict[Hashable, Quote] = field(default_factory=dict)
    _accounts: dict[Hashable, Account] = field(default_factory=dict)

    def account(self, labels: Iterable[str]) -> Account:
        """Return what the calls for just these terms have cost."""
        return self._accounts.get(tuple(labels), Account())

    def charge(self, labels: Iterable[str], bare_rows: float, paid: Receipt, rates: Rates) -> None:
        """Add a call for these terms, for which the inner estimator would have run so many rows."""
        price = paid.shots + paid.rows * rates.row_price
        key = tuple(labels)
        account = self.account(key).plus(bare_rows, Quote(paid.shots, price))
        self._accounts = _with_latest(self._accounts, key, account)
        self.since = min(self.since, paid.oldest)

    def remember_quote(self, kind_of_pub: Hashable, quote: Quote) -> None:
        """Keep what a whole landscape would cost a kind of pub."""
        self.quotes = _with_latest(self.quotes, kind_of_pub, quote)

    @property
    def nbytes(self) -> int:
        """The size in memory of the points and draws that are kept."""
        total = 0
        # A copy, since a job's thread may add terms meanwhile.
        for visits in list(self.seen.values()):
            point, draws = visits[0]
            total += len(visits) * (point.nbytes + draws.nbytes)
        return total

    def add(self, label: str, points: Array, fit: TermFit) -> None:
        """Keep a term's values at some points, unless they could not be rescaled."""
        if fit.rescaled:
            seen = self.seen.setdefault(label, deque(maxlen=_KEPT))
            seen.extend(zip(points, fit.draws.copy(), strict=True))

    def refined(
        self, fits: Mapping[str, TermFit], bases: Mapping[str, Basis]
    ) -> dict[str, TermFit]:
        """Return the fits of a landscape, conditioned on the values that earlier calls saw.

        This is a Kalman update, c + P Aᵀ (A P Aᵀ + N)⁻¹ (y - A c). The coefficients c have the
        variances P, the values y have the covariance N, and A holds the functions at their points.
        """
        refined = dict(fits)
        for label in fits.keys() & self.seen.keys():
            visits = list(self.seen[label])
            points = np.array([point for point, _ in visits])
            values = np.array([draws for _, draws in visits])
            fit, design = fits[label], bases[label](points)
            prior = variance(fit.draws)
            # The calls shared their training, so their errors average out only in part.
            shared = values[:, ERRORS] @ values[:, ERRORS].T / COUNT
            noise = (shared + np.diag(variance(values) + TINY)) / 2
            gain = np.linalg.solve(design * prior @ design.T + noise, design * prior)
            refined[label] = replace(fit, draws=fit.draws + gain.T @ (values - design @ fit.draws))
        return refined


def _with_latest(table: Mapping[Hashable, Any], key: Hashable, value: Any) -> dict[Hashable, Any]:
    """Return a copy of a table with this as its newest entry, less the oldest if it is full."""
    others = [item for item in table.items() if item[0] != key]
    return dict([*others[1 - _MOST_KINDS :], (key, value)])
