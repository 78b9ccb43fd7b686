"""The planner: which method answers a pub.

A sweep gets the method with the least expected error for its cost. Any other call may belong to a
loop, which gains from a landscape only if it goes on. So it gets one that costs about as much as
its points would, or as much as the loop's earlier calls have.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._budget import Budget, BudgetTooSmall
from qiskit_spectral.budget._cost import Account, Quote
from qiskit_spectral.budget._default_budget import count_bare_rows
from qiskit_spectral.cdr._pooling import MIN_POINTS
from qiskit_spectral.circuits._observables import measurement_bases
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.estimators._options import SpectralOptions, domain_by_column
from qiskit_spectral.fourier._designs import Domain
from qiskit_spectral.methods._landscape import LandscapeMethod
from qiskit_spectral.methods._landscape_design import Sampling, first_sentence
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._point import PointMethod
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._sharpened import Sharpened
from qiskit_spectral.methods._sparse_or_else import SparseOrElse
from qiskit_spectral.methods._visits import Visits
from qiskit_spectral.results._landscape import check_domain

# The search for a term's frequencies gives up beyond so many, or twice the points asked for. An
# optimiser asks for hundreds of points, and a larger landscape would cost more than those.
_MOST_UNKNOWNS = 300
# A landscape costs about as much as the points if it costs no more than this many times as much.
_ABOUT = 2
# An error that is no more than this many times another counts as equal to it, in a forecast.
_AS_PRECISE = 1.2
# A whole landscape makes later calls free, which is worth this many times the square error.
_LATER_CALLS = 1.2
# A first call gives its points this share of a landscape's shots, if that alone measures them
# better than the whole landscape would. The rest of the landscape then errs a tenth more.
_SHARE_AT_POINTS = 0.2
# A parameter that moves by less than this, in radians, is held fixed.
_LEAST_SPAN = 1e-6
# The most refusals of a landscape that a circuit remembers, for a loop whose pubs never repeat.
_MAX_VERDICTS = 64
_TOO_DEAR = "a landscape costs more than the points asked for so far"


@dataclass(frozen=True)
class Planner:
    """Chooses among the methods that are open to one pub."""

    problem: Problem
    query: Query
    budget: Budget
    memory: Memory
    recipe: Recipe
    options: SpectralOptions

    def method(self) -> Method[Any]:
        """Return the method that was named, or else the best."""
        options = self.options
        if not self.query.point_of.size:
            return self._points("the pub is empty")
        if options.method == "point":
            return self._points("as requested")
        if not self.problem.template.parameter_names:
            return self._points("the circuit has no parameters")
        if options.method != "auto":
            return self.named_landscape()
        try:
            self.problem.template.check_spectrum()
            self._check_domain()
        except SpectralError as obstacle:
            return self._points(first_sentence(obstacle))
        if options.sparsity or self._domain:
            return self._as_shaped()
        return self._for_a_sweep() if self._is_sweep else self._for_a_loop()

    def named_landscape(self) -> LandscapeMethod:
        """Return the landscape that the options describe, or refuse it."""
        self._check_domain()
        options = self.options
        return self._landscape(
            Sampling(options.method, options.tier, self._domain, options.sparsity)
        )

    def _as_shaped(self) -> Method[Any]:
        """Return the landscape that ``domain`` or ``sparsity`` asks for, or else the points."""
        try:
            if not self.options.sparsity:
                return self.named_landscape()
            # Half the cap is kept for the point method, in case the held-out check fails.
            cap = self.budget.cap
            half = cap // 2 if cap < np.inf else cap
            halved = replace(self, budget=self.budget.with_cap(half))
            backup = halved._points("compressed sensing failed its check")
            return SparseOrElse(halved.named_landscape(), backup)
        except SpectralError as obstacle:
            return self._points_instead(obstacle)

    def _for_a_sweep(self) -> Method[Any]:
        """Return the method with the least expected error for its cost."""
        whole, visits = self._whole_landscape(), self._visits
        if isinstance(whole, Method) and not whole.quote().price:
            return whole
        if span := self._measured_span():
            return span
        # Measured rows would lose against the guesses of a method that has none.
        if isinstance(whole, Method) and whole.adds_to_cache(_ABOUT * self._bare_rows):
            return whole
        landscapes = [whole] if isinstance(whole, Method) else []
        # Where a parameter is held fixed, a term may vanish, and has no functions to be fitted in.
        has_span = np.ptp(self.query.points, axis=0).min() > _LEAST_SPAN
        if has_span and isinstance(whole, Method | BudgetTooSmall):
            with suppress(SpectralError):
                landscapes.append(self._landscape_over(self._span_of_points()))
        candidates: list[Method[Any]] = [
            landscape for landscape in landscapes if self._allows(landscape.quote())
        ]
        try:
            if isinstance(whole, SpectralError):
                candidates.append(self._points_instead(whole, visits))
            else:
                candidates.append(self._points("it has the least error for its cost", visits))
        except SpectralError:
            if not candidates:
                raise
        if len(candidates) == 1:
            return candidates[0]

        def score(method: Method[Any]) -> float:
            # A whole landscape would have served the earlier sweeps too.
            sweeps = 1 + self._account.bare_rows / max(self._bare_rows, 1)
            discount = _LATER_CALLS * sweeps if method is whole else 1
            return self._error_times_price(method) / discount

        return min(candidates, key=score)

    def _for_a_loop(self) -> Method[Any]:
        """Return a landscape if that is cheap or has paid for itself, and else the points."""
        visits, key = self._visits, self._kind_of_pub
        if key in visits.quotes and not self._buys(visits.quotes[key]):
            return self._measured_span() or self._points(_TOO_DEAR, visits)
        whole = self._whole_landscape()
        if isinstance(whole, Method) and not whole.cost.shots:
            return whole
        if span := self._measured_span():
            return span
        if isinstance(whole, SpectralError):
            return self._points_instead(whole)
        quote = whole.quote()
        # A cap on shots makes a landscape look cheap that would miss the precision.
        falls_short = self.budget.goal and whole.forecast().error > self._good_enough
        if self._buys(quote) and not falls_short:
            return self._sharpened(whole) or whole
        try:
            points = self._points(_TOO_DEAR, visits)
        except BudgetTooSmall:
            return whole
        if falls_short and whole.forecast().error > _AS_PRECISE * points.forecast().error:
            # The loop asks again once it has cost twice as much, when the cap may have risen.
            quote = quote._replace(price=max(quote.price, 2 * self._account.price))
        elif self._buys(quote, _ABOUT * points.quote().price):
            return whole
        visits.remember_quote(key, quote)
        return points

    def _sharpened(self, whole: LandscapeMethod) -> Sharpened | None:
        """Return the landscape with part of its shots at the points, if they gain much by that."""
        budget = self.budget
        is_spent_whole = budget.call_shots(self._bare_rows) == budget.cap
        if not is_spent_whole or budget.rounds > 1 or budget.rates.row_price:
            return None
        at_points = int(_SHARE_AT_POINTS * budget.cap)
        try:
            few = replace(self, budget=budget.with_cap(at_points))
            points = few._points("it sharpens a landscape", self._visits)
            if points.forecast().error > whole.forecast().error:
                return None
            rest = replace(self, budget=budget.with_cap(budget.cap - at_points))
            return Sharpened(rest._landscape_over({}), points)
        except SpectralError:
            return None

    def _error_times_price(self, method: Method[Any]) -> float:
        """Return the expected square error times the price, which more shots would leave alone."""
        return max(method.forecast().error, self._good_enough) ** 2 * method.quote().price

    def _buys(self, landscape: Quote, fair_price: float = 0) -> bool:
        """Return whether a landscape costs no more than is fair, expected or spent already."""
        most = max(fair_price, self.budget.call_shots(self._bare_rows), self._account.price)
        return landscape.price <= most and self._allows(landscape)

    def _allows(self, landscape: Quote) -> bool:
        """Return whether the budget lets this call spend so much on a landscape."""
        return self.budget.allows_landscape(landscape.shots, self._account, self._bare_rows)

    def _whole_landscape(self) -> LandscapeMethod | SpectralError:
        """Return the landscape over all angles, or why there is none, which a loop asks once."""
        verdicts, key = self.problem.verdicts, self._kind_of_pub
        if key not in verdicts:
            try:
                return self._landscape_over({})
            except SpectralError as obstacle:
                if len(verdicts) >= _MAX_VERDICTS:
                    verdicts.clear()
                verdicts[key] = obstacle.with_traceback(None)
        return verdicts[key]

    def _measured_span(self) -> LandscapeMethod | None:
        """Return the landscape of an earlier sweep, if it answers this pub for nothing."""
        span, points = self._visits.span, self.query.points
        if span and all(
            low <= points[:, axis].min() and points[:, axis].max() <= high
            for axis, (low, high) in span.items()
        ):
            with suppress(SpectralError):
                if not (landscape := self._landscape_over(span)).cost.shots:
                    return landscape
        return None

    def _span_of_points(self) -> Domain:
        """Return the smallest range of each parameter that holds the pub's points."""
        lows, highs = self.query.points.min(axis=0), self.query.points.max(axis=0)
        return dict(enumerate(zip(lows.tolist(), highs.tolist(), strict=True)))

    def _landscape_over(self, domain: Domain) -> LandscapeMethod:
        """Return a landscape that the user did not ask for. An empty domain means all angles."""
        most = max(_MOST_UNKNOWNS, 2 * len(self.query.points))
        return self._landscape(Sampling("auto", self.options.tier, domain, None, most))

    def _landscape(self, sampling: Sampling) -> LandscapeMethod:
        return LandscapeMethod(
            self.problem, self.query, self.budget, self.memory, self.recipe, sampling, self._visits
        )

    def _points(self, reason: str, visits: Visits | None = None) -> PointMethod:
        return PointMethod(
            self.problem,
            self.query,
            self.budget,
            self.memory,
            self.recipe,
            reason=reason,
            history=self.options.history,
            visits=visits,
        )

    def _points_instead(self, obstacle: SpectralError, visits: Visits | None = None) -> PointMethod:
        """Return the points in place of a landscape, or name the least budget for either."""
        if not isinstance(obstacle, BudgetTooSmall):
            return self._points(first_sentence(obstacle), visits)
        try:
            return self._points(
                f"a landscape needs a budget of {obstacle.smallest:,} shots", visits
            )
        except BudgetTooSmall as other:
            raise min(other, obstacle, key=lambda error: error.smallest) from None

    def _check_domain(self) -> None:
        """Refuse points outside the user's domain."""
        names = self.problem.template.parameter_names
        ranges = {names[axis]: ends for axis, ends in self._domain.items()}
        check_domain(self.query.points, names, ranges)

    @property
    def _is_sweep(self) -> bool:
        """Whether the pub has many points, and either comes first or has a single parameter."""
        points = self.query.points
        if len(points) < MIN_POINTS:
            return False
        return not self._account.bare_rows or points.shape[1] == 1

    @cached_property
    def _bare_rows(self) -> int:
        """The rows that the inner estimator alone would run for this pub."""
        return count_bare_rows(self.query, len(measurement_bases(list(self.query.weights))))

    @property
    def _good_enough(self) -> float:
        """The error of this pub's values that the user is not willing to pay to improve."""
        norms = [np.linalg.norm(list(terms.values())) for terms in self.query.observables]
        return float(self.budget.good_enough * np.sqrt(np.mean(np.square(norms))))

    @property
    def _account(self) -> Account:
        """What earlier calls for the same terms have cost."""
        return self._visits.account(self.query.weights)

    @property
    def _domain(self) -> Domain:
        return domain_by_column(self.options.domain, self.problem.template.parameter_names)

    @property
    def _kind_of_pub(self) -> tuple[Any, ...]:
        """A key that is equal for the pubs on this circuit that would get the same landscape."""
        return tuple(self.query.weights), len(self.query.points), self.budget

    @property
    def _visits(self) -> Visits:
        """The record of earlier calls on this circuit, or a new one if that has expired."""

        def draft(cached: Visits | None) -> Visits:
            return cached if cached and cached.since >= self.memory.not_before else Visits()

        return self.memory.entry(("visits", self.problem.key), draft)
