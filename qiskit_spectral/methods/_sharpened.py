"""A landscape that is sharpened at the points asked for, which are measured along with it."""

import math
from dataclasses import replace
from typing import Any

from qiskit_spectral._arrays import TINY
from qiskit_spectral.budget._cost import Cost, Forecast
from qiskit_spectral.execution._requests import Steps, together
from qiskit_spectral.methods._landscape import LandscapeMethod
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._point import PointMethod
from qiskit_spectral.results._charts import Charted


class Sharpened(Method[Charted]):
    """Runs both methods in one round, and answers from the landscape.

    A large landscape spreads its shots so thinly that a small part of them, spent at the points,
    gives those a far smaller error. The two must share their ``Visits``, through which the values
    at the points enter the landscape.
    """

    def __init__(self, landscape: LandscapeMethod, points: PointMethod) -> None:
        self._landscape, self._points = landscape, points
        self.name, self.reason, self.tiles = landscape.name, landscape.reason, landscape.tiles
        self.cost = Cost.total([landscape.cost, points.cost])._replace(bases=landscape.cost.bases)
        self.locks = [*landscape.locks, *points.locks]

    def forecast(self) -> Forecast:
        points, landscape = self._points.forecast(), self._landscape.forecast()
        both = math.hypot(points.error, landscape.error) + TINY
        return landscape._replace(error=points.error * landscape.error / both)

    def early_warnings(self) -> tuple[str, ...]:
        return self._landscape.early_warnings()

    def reserve(self) -> None:
        self._points.reserve()
        self._landscape.reserve()

    def steps(self) -> Steps[Charted]:
        # The points come first, so that their values are in when the landscape is fitted.
        works: list[Steps[Any]] = [self._points.steps(), self._landscape.steps()]
        values, charted = yield from together(works)
        shots = charted.summary.shots + values.summary.shots
        return replace(charted, summary=replace(charted.summary, shots=shots))
