"""The choice of method, and the fallbacks between methods."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allowance import Allowance, BudgetTooSmall
from qiskit_spectral.budget._default_cost import bare_rows
from qiskit_spectral.cdr._pooling import MIN_POINTS
from qiskit_spectral.circuits._query import Query
from qiskit_spectral.devices._device import Device
from qiskit_spectral.estimators._options import Options
from qiskit_spectral.methods._landscape import LandscapeMethod
from qiskit_spectral.methods._landscape_design import NotYet, Sampling, first_sentence
from qiskit_spectral.methods._memory import Memory
from qiskit_spectral.methods._method import Method
from qiskit_spectral.methods._paper import PaperMethod
from qiskit_spectral.methods._point import PointMethod
from qiskit_spectral.methods._recipe import Recipe
from qiskit_spectral.methods._sparse_or_else import SparseOrElse
from qiskit_spectral.methods._visits import Visits
from qiskit_spectral.results._charts import Charted
from qiskit_spectral.results._landscape import check_domain

# A landscape of K unknowns costs about as much as K points, and an optimiser asks for hundreds.
_AFFORDABLE_UNKNOWNS = 300
# Most unknowns are shrunk away, so a sweep gains from a landscape of up to so many a point.
_SWEEP = 5
_MAX_VERDICTS = 64


@dataclass
class Choice:
    """The methods that are open to one pub."""

    problem: Problem
    query: Query
    device: Device
    allowance: Allowance
    options: Options
    memory: Memory

    def __post_init__(self) -> None:
        self.options.check_domain_names(
            {*self.problem.template.parameter_names, *self.problem.held}
        )
        if self.allowance.unsure:
            self.allowance = self.allowance.knowing(self.memory.findings.default_shots)

    def for_values(self) -> Method[Any]:
        """The method that was named, or else the cheapest."""
        if not self.query.point_of.size:
            return self._points("the pub is empty")
        if self.options.preset:
            return self.for_landscape()
        if self.options.method in ("point", None):
            return self._points("as requested")
        if not self.problem.template.parameter_names:
            return self._points("the circuit has no parameters")
        return self._cheapest() if self.options.method == "auto" else self.for_landscape()

    def for_landscape(self, affordable: int | None = None) -> Method[Charted]:
        """A method that answers at all angles. Refuses a term of over ``affordable`` unknowns."""
        pub, options = (self.problem, self.query, self.allowance, self.memory), self.options
        if options.preset:
            return PaperMethod(*pub, options.preset)
        self._check_domain()
        domain = options.domain_of(self.problem.template.parameter_names)
        sampling = Sampling(str(options.method), options.tier, domain, options.sparsity, affordable)
        recipe = self._visits.recipe or self._recipe
        recipe = replace(recipe, noise_scale=self._recipe.noise_scale)
        return LandscapeMethod(*pub, sampling, recipe, self._visits)

    def _points(self, reason: str, visits: Visits | None = None) -> PointMethod:
        pub = self.problem, self.query, self.allowance, self.memory
        method = PointMethod.planned(*pub, self._recipe)
        return replace(method, reason=reason, visits=visits, history=self.options.history)

    @cached_property
    def _recipe(self) -> Recipe:
        options = self.options
        switches = options.fixed_noise_scale, options.twirling, options.decoupling
        return Recipe.of(self.problem, self.device, self.allowance, *switches, options.rounds)

    @property
    def _visits(self) -> Visits:
        def draft(cached: Visits | None) -> Visits:
            return cached if cached and cached.since >= self.memory.not_before else Visits()

        return self.memory.entry(("visits", self.problem.key), draft)

    def _cheapest(self) -> Method[Any]:
        """A landscape if one is affordable, and else the points alone."""
        try:
            self.problem.template.check_spectrum()
            self._check_domain()
        except SpectralError as obstacle:
            return self._points(first_sentence(obstacle))
        points = len(self.query.points)
        # A sweep is a job of its own, whose shots belong at its points. A second call is a loop.
        sweep = (
            points >= MIN_POINTS and self.allowance.counts_shots and not self._visits.account.bare
        )
        affordable = min(_SWEEP * points, _AFFORDABLE_UNKNOWNS) if sweep else _AFFORDABLE_UNKNOWNS
        affordable = max(affordable, 2 * points)
        verdicts = self.problem.verdicts
        kind = (tuple(self.query.weights), affordable, self.query.precision)
        verdict = verdicts.get(kind)
        if isinstance(verdict, NotYet) and self._visits.account.allows(
            verdict.rows, bare_rows(self.query, verdict.bases), self.allowance.default_shots
        ):
            verdict = None
        if verdict is None:
            try:
                verdicts.pop(kind, None)
                return self._guarded_landscape(affordable)
            except SpectralError as obstacle:
                if len(verdicts) >= _MAX_VERDICTS:
                    verdicts.clear()
                verdict = verdicts[kind] = obstacle.with_traceback(None)
        if isinstance(verdict, NotYet) or (sweep and not isinstance(verdict, BudgetTooSmall)):
            return self._points(first_sentence(verdict), visits=self._visits)
        if not isinstance(verdict, BudgetTooSmall):
            return self._points(first_sentence(verdict))
        try:
            return self._points(f"a landscape needs a budget of {verdict.smallest:,} shots")
        except BudgetTooSmall as other:
            raise min(other, verdict, key=lambda error: error.smallest) from None

    def _guarded_landscape(self, affordable: int) -> Method[Any]:
        if not self.options.sparsity:
            return self.for_landscape(affordable)
        # Half the budget is kept for the point method, in case the held-out check fails.
        half = (self.allowance.budget or 0) // 2 or None
        halved = replace(self, allowance=replace(self.allowance, budget=half))
        backup = halved._points("compressed sensing failed its check")
        return SparseOrElse(halved.for_landscape(affordable), backup)

    def _check_domain(self) -> None:
        names = self.problem.template.parameter_names
        ranges = {names[axis]: ends for axis, ends in self.options.domain_of(names).items()}
        check_domain(self.query.points, names, ranges)
