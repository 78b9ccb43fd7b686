"""How rows are built: their noise scale, and whether they are twirled and decoupled."""

from __future__ import annotations

from dataclasses import dataclass, replace

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allowance import Allowance
from qiskit_spectral.cdr._prior import Conditions
from qiskit_spectral.circuits._programs import BARE, Suppression
from qiskit_spectral.devices._device import Device

# The share of a correction that training cannot vouch for: where coherent errors are twirled or
# absent, where a trial saw none, and where nothing is known of them (`census` benchmark).
_TAMED, _NOT_SEEN, _UNTAMED = 0.001, 0.005, 0.1
_COMPILES = (
    "This service may compile circuits, and remove more gates from training circuits than from "
    "yours. Training then shows too little of the noise, so values may be only partly mitigated. "
    "`stds` allow for that. Turn its compiler off with run_options, and pass compiles=False."
)


@dataclass(frozen=True)
class Recipe:
    """What the options have fixed, and what is left for the device's rows to decide.

    Attributes:
        noise_scale: Of the folded rows: 1 for none, or None while that is open.
        suppression: The one to use, unless a trial finds better among ``candidates``.
        candidates: From the least to the most. Empty once the choice is made.
        reasons: For the twirling and for the decoupling.
        untwirled: The device, as the model must take it if the rows are not twirled.
        simulated: Whether it is known to be a simulator.
        rounds: The most rounds of jobs in a call.
    """

    noise_scale: float | None
    suppression: Suppression
    candidates: tuple[Suppression, ...]
    reasons: tuple[str, str]
    untwirled: Conditions
    simulated: bool
    rounds: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        device: Device,
        allowance: Allowance,
        noise_scale: float | None,
        twirling: bool | str,
        decoupling: bool | str,
        rounds: int,
    ) -> Recipe:
        programs, needless = problem.program, None
        if not problem.pairs:
            needless = "the circuit has no two-qubit gate"
        elif device.noise.ignores_scale and not (allowance.counts_shots or allowance.by_default):
            needless = "the values are exact"
        elif device.noise.ignores_scale and device.target is None and device.simulated:
            needless = "the estimator simulates no device"
        elif device.noise.compiles:
            needless = "the service may compile it away"
        elif allowance.row_price and not device.costs.row_price:
            needless = "each gate costs credits"
        twirls, why = _open(
            "twirling", twirling, device.noise.twirls, programs.cannot_twirl, needless
        )
        echoes, why_echo = _open(
            "decoupling", decoupling, device.noise.decouples, programs.cannot_decouple, needless
        )
        ladder = [(twirls[0], echoes[0]), (twirls[-1], echoes[0]), (twirls[-1], echoes[-1])]
        candidates = tuple(dict.fromkeys(Suppression(*own) for own in ladder))
        # Without a trial: a device that can be scheduled is taken for a real one.
        real = not (device.simulated or programs.cannot_decouple)
        guess = candidates[-1 if real else 0]
        tamed = device.noise.twirls or device.simulated or not problem.pairs
        candidates *= len(candidates) > 1
        unvouched, compiles = (
            _TAMED if tamed else _UNTAMED,
            device.noise.compiles and problem.pairs > 0,
        )
        conditions = Conditions(
            not device.noise.ignores_scale, device.noise.recalibrates, unvouched, compiles
        )
        scale = noise_scale or (1.0 if compiles else None)
        return cls(scale, guess, candidates, (why, why_echo), conditions, device.simulated, rounds)

    @property
    def conditions(self) -> Conditions:
        twirled = self.untwirled._replace(unvouched=_TAMED)
        return twirled if self.suppression.twirling else self.untwirled

    @property
    def warnings(self) -> list[str]:
        return [_COMPILES] * self.untwirled.compiles

    def plain(self) -> Recipe | None:
        """With nothing added that was not asked for, or None if something was."""
        if (self.candidates or (self.suppression,))[0] != BARE:
            return None
        plain = self._with(BARE, ["the store holds results without it"] * 2, _UNTAMED)
        return replace(plain, noise_scale=self.noise_scale or 1.0)

    def settled(self, verdict: Suppression | None) -> Recipe:
        """After a trial, or without one."""
        if not self.candidates:
            return self
        unvouched = self.untwirled.unvouched
        if verdict is None:
            why_not = f"there were too few {'rounds' if self.rounds == 1 else 'shots'} for a trial"
            return self._with(self.suppression, [why or why_not for why in self.reasons], unvouched)
        found = ("helps", "does not clearly help") if self.simulated else ("does no harm", "hurts")
        pairs = zip(self.reasons, verdict, strict=True)
        reasons = [why or f"the trial found that it {found[not on]}" for why, on in pairs]
        tried = self.candidates[-1].twirling
        return self._with(verdict, reasons, min(unvouched, _NOT_SEEN) if tried else unvouched)

    def _with(self, suppression: Suppression, reasons: list[str], unvouched: float) -> Recipe:
        return replace(
            self,
            suppression=suppression,
            candidates=(),
            reasons=(reasons[0], reasons[1]),
            untwirled=self.untwirled._replace(unvouched=unvouched),
        )

    def metadata(self) -> dict[str, object]:
        twirling, decoupling = self.suppression
        notes = zip(("twirling", "decoupling"), self.suppression, self.reasons, strict=True)
        return {
            "noise_scale": self.noise_scale or 1.0,
            "twirling": twirling,
            "decoupling": decoupling,
            "suppression": "; ".join(f"{'no ' * (not on)}{name}: {why}" for name, on, why in notes),
        }


def _open(
    name: str, option: bool | str, done: bool, obstacle: str | None, needless: str | None
) -> tuple[tuple[bool, ...], str]:
    """The values that a switch may take, and the reason if there is only one."""
    if done:
        return (False,), "the inner estimator does it"
    if obstacle and option != "auto" and option:
        raise SpectralError(
            f"{name}=True is not possible: {obstacle}. Pass a transpiled circuit and the device's "
            f"target=, or drop {name}."
        )
    if option != "auto":
        return (bool(option),), "as requested"
    if reason := obstacle or needless:
        return (False,), reason
    return (False, True), ""
