"""How rows are built: their noise scale, and whether they are twirled and decoupled."""

from __future__ import annotations

from dataclasses import dataclass, replace

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.analysis._problem import Problem
from qiskit_spectral.budget._allowance import Allowance
from qiskit_spectral.circuits._programs import BARE, Suppression

# The share of a correction that training cannot vouch for: where coherent errors are twirled or
# absent, where a trial saw none, and where nothing is known of them (`error_bars` benchmark).
_TAMED, _NOT_SEEN, _UNTAMED = 0.001, 0.005, 0.1


@dataclass(frozen=True)
class Recipe:
    """What the options have fixed, and what is left for the device's rows to decide.

    Attributes:
        noise_scale: Of the folded rows: 1 for none, or None while that is open.
        suppression: The one to use, unless a trial finds better among ``candidates``.
        candidates: From the least to the most. Empty once the choice is made.
        reasons: For the twirling and for the decoupling.
        unseen: The share of a correction that counts as bias if the rows are not twirled.
    """

    noise_scale: float | None
    suppression: Suppression
    candidates: tuple[Suppression, ...]
    reasons: tuple[str, str]
    unseen: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        allowance: Allowance,
        noise_scale: float | None,
        twirling: bool | str,
        decoupling: bool | str,
    ) -> Recipe:
        device, programs = allowance.device, problem.program
        entangles = any(len(g.qubits) > 1 and g.name != "barrier" for g in problem.template.gates)
        needless = None
        if not entangles:
            needless = "the circuit has no two-qubit gate"
        elif device.ignores_scale and not (allowance.counts_shots or allowance.by_default):
            needless = "the values are exact"
        elif device.ignores_scale and device.target is None and device.simulated:
            needless = "the estimator simulates no device"
        elif allowance.row_price:
            needless = "each gate costs credits"
        twirls, why = _open("twirling", twirling, device.twirls, programs.cannot_twirl, needless)
        echoes, why_echo = _open(
            "decoupling", decoupling, device.decouples, programs.cannot_decouple, needless
        )
        ladder = [(twirls[0], echoes[0]), (twirls[-1], echoes[0]), (twirls[-1], echoes[-1])]
        candidates = tuple(dict.fromkeys(Suppression(*own) for own in ladder))
        # Without a trial: a device that can be scheduled is taken for a real one.
        real = not (device.simulated or programs.cannot_decouple)
        guess = candidates[-1 if real else 0]
        tamed = device.twirls or device.simulated or not entangles
        candidates *= len(candidates) > 1
        return cls(noise_scale, guess, candidates, (why, why_echo), _TAMED if tamed else _UNTAMED)

    @property
    def unvouched(self) -> float:
        return _TAMED if self.suppression.twirling else self.unseen

    def plain(self) -> Recipe | None:
        """With nothing added that was not asked for, or None if something was."""
        if (self.candidates or (self.suppression,))[0] != BARE:
            return None
        reasons = ("the store holds rows without it",) * 2
        return Recipe(self.noise_scale or 1.0, BARE, (), reasons, _UNTAMED)

    def settled(self, verdict: Suppression | None) -> Recipe:
        """After a trial, or without one."""
        if not self.candidates:
            return self
        if verdict is None:
            reasons = [why or "there were too few shots for a trial" for why in self.reasons]
            return replace(self, candidates=(), reasons=(reasons[0], reasons[1]))
        found = [f"the trial found that it {'pays' if on else 'does not pay'}" for on in verdict]
        reasons = [why or own for why, own in zip(self.reasons, found, strict=True)]
        unseen = min(self.unseen, _NOT_SEEN) if self.candidates[-1].twirling else self.unseen
        return Recipe(self.noise_scale, verdict, (), (reasons[0], reasons[1]), unseen)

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
