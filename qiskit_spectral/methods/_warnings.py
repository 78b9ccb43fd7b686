"""What a user must be told about a fit."""

from collections.abc import Iterable, Mapping

from qiskit_spectral.budget._allowance import Allowance
from qiskit_spectral.cdr._components import Components
from qiskit_spectral.cdr._regression import TermFit
from qiskit_spectral.circuits._observables import Terms, short_label

# Below this slope, a correction smaller than its own noise is worth a warning (`harm` benchmark).
_WEAK_SLOPE = 0.6
# A precision is missed once errors are this many times as large.
_MISSED = 2


def fit_warnings(
    fits: Mapping[str, TermFit], weights: Terms, allowance: Allowance, components: Components
) -> list[str]:
    """Say where mitigation was impossible, may not have helped, or fell short of the precision."""
    used = {label: fit for label, fit in fits.items() if weights.get(label)}
    messages = []
    if unscaled := [label for label, fit in used.items() if not fit.rescaled]:
        messages.append(
            f"Training could not fix a slope for {len(unscaled)} of {len(used)} terms "
            f"({_some(unscaled)}): their signal is lost in the noise, or no training row gives "
            "them one. They are returned without rescaling. Spend more shots, or use a "
            "shallower circuit."
        )
    variance = correction = norm = slope = 0.0
    for label, fit in used.items():
        square = weights[label] ** 2
        variance += square * components.mean_square(fit.replicas.var(axis=0))
        correction += square * components.mean_square((fit.replicas[0] - fit.raw) ** 2)
        norm += square
        slope += square * fit.forecast.slope
    if slope < _WEAK_SLOPE * norm and 2 * variance > correction:
        messages.append(
            f"The device keeps only {slope / norm:.0%} of the signal, and at this number of shots "
            "rescaling may add more noise than it removes bias. Spend more shots."
        )
    if allowance.precision and variance > norm * (_MISSED * allowance.precision) ** 2:
        messages.append(
            "The requested precision was not reached within the shots allowed; see `stds`. Raise "
            "shot_budget, or ask for a finer precision to allow more."
        )
    return messages


def _some(labels: Iterable[str]) -> str:
    names = [short_label(label) for label in labels]
    return ", ".join(names[:3]) + ", …" * (len(names) > 3)
