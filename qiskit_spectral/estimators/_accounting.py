"""Between the shots that a method asks for and those that the inner estimator runs."""

import math

from qiskit_spectral.budget._cost import Cost
from qiskit_spectral.devices._device import Device

# A pilot and a second round.
_ROUNDS = 2


def net_budget(budget: int | None, device: Device) -> int | None:
    """What is left for a method, once the inner estimator has taken its own share."""
    return budget


def gross_cost(cost: Cost, device: Device) -> tuple[int, int]:
    """The jobs that a method's work takes, and the most shots that they run."""
    if not cost.shots:
        return 0, 0
    shots = cost.shots * device.repetition.factor
    full = max(shots / device.max_job_shots, cost.most_rows / device.max_job_rows)
    return _ROUNDS - 1 + math.ceil(full), shots
