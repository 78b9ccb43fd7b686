"""Compressed sensing, with the point method in reserve."""

from dataclasses import replace

from qiskit_spectral.budget._cost import Cost, Forecast
from qiskit_spectral.execution._requests import Steps
from qiskit_spectral.methods._landscape_design import NotSparse
from qiskit_spectral.methods._method import Method
from qiskit_spectral.results._answers import Answer, Values
from qiskit_spectral.results._charts import Charted


class SparseOrElse(Method[Answer]):
    """Runs ``backup`` only if ``sensing`` fails its check on held-out rows."""

    def __init__(self, sensing: Method[Charted], backup: Method[Values]) -> None:
        self._sensing, self._backup = sensing, backup
        self.name, self.reason, self.tiles = sensing.name, sensing.reason, sensing.tiles
        self.locks = [*sensing.locks, *backup.locks]
        self.cost = sensing.cost
        if sensing.cost.shots:
            rounds = sensing.cost.rounds + backup.cost.rounds
            self.cost = Cost.total([sensing.cost, backup.cost])._replace(rounds=rounds)

    def forecast(self) -> Forecast:
        return self._sensing.forecast()

    def early_warnings(self) -> tuple[str, ...]:
        return self._sensing.early_warnings()

    def reserve(self) -> None:
        self._sensing.reserve()
        self._backup.reserve()

    def steps(self) -> Steps[Answer]:
        try:
            return (yield from self._sensing.steps())
        except NotSparse as failure:
            values = yield from self._backup.steps()
            shots = values.summary.shots + failure.spent
            warnings = (*values.summary.warnings, f"{failure} The point method was used instead.")
            return replace(values, summary=replace(values.summary, shots=shots, warnings=warnings))
