"""The points that a loop paid for while a landscape was too dear, kept for that landscape."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.budget._default_cost import Account
from qiskit_spectral.cdr._draws import COUNT, ERRORS, variance
from qiskit_spectral.cdr._inference import TermFit
from qiskit_spectral.fourier._basis import Basis
from qiskit_spectral.methods._recipe import Recipe

# Per term. Using them takes time as their cube.
_KEPT = 400


@dataclass(eq=False)
class Visits:
    """Mitigated values, not raw rows, since the device has drifted between them.

    Attributes:
        recipe: As the point method settled it.
        since: When the oldest of them was measured.
        seen: For each term, points with the draws of their values.
    """

    account: Account = field(default_factory=Account)
    recipe: Recipe | None = None
    since: float = np.inf
    seen: dict[str, deque[tuple[Array, Array]]] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return sum(
            len(own) * (own[0][0].nbytes + own[0][1].nbytes) for own in list(self.seen.values())
        )

    def add(self, label: str, points: Array, fit: TermFit) -> None:
        if fit.rescaled:
            seen = self.seen.setdefault(label, deque(maxlen=_KEPT))
            seen.extend(zip(points, fit.draws.copy(), strict=True))

    def refined(
        self, fits: Mapping[str, TermFit], bases: Mapping[str, Basis]
    ) -> dict[str, TermFit]:
        """Each term's coefficients, conditioned on the values seen."""
        refined = dict(fits)
        for label in fits.keys() & self.seen.keys():
            points, values = map(np.array, zip(*self.seen[label], strict=True))
            fit, design = fits[label], bases[label](points)
            prior = variance(fit.draws)
            # The calls shared their training, so their errors average out only in part.
            shared = values[:, ERRORS] @ values[:, ERRORS].T / COUNT
            noise = (shared + np.diag(variance(values) + TINY)) / 2
            gain = np.linalg.solve(design * prior @ design.T + noise, design * prior)
            refined[label] = replace(fit, draws=fit.draws + gain.T @ (values - design @ fit.draws))
        return refined
