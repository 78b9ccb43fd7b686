"""Submitting to a service that takes only so many jobs a minute, as IBM's takes five."""

import re
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from qiskit_spectral._errors import SpectralError
from qiskit_spectral.devices._failures import described, http_status

# The seconds before each new try. They start short for a limit by the second, outlast a window of
# a minute by the sixth, and end after a quarter of an hour, when waiting is hardly the cure.
WAITS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, *[60.0] * 14)
# Runtime's client keeps only the text of the service's answer.
_REFUSAL = re.compile(
    r"too many requests|rate.?limit(ed| exceeded| reached|error)|throttl"
    r"|\b(error|status|code|http|program)\W{1,4}429\b|\b429 client error",
    re.IGNORECASE,
)

#: Waits for so many seconds. A call puts one here that shows why, and raises on a cancel.
waiter: ContextVar[Callable[[float], None]] = ContextVar("waiter", default=time.sleep)

Submitted = TypeVar("Submitted")


def patiently(submit: Callable[[], Submitted]) -> Submitted:
    """Submit a job, and do so again for as long as the service answers that there are too many.

    Such an answer means that the job was not taken, so nothing is paid for twice.
    """
    waits, waited = iter(WAITS), 0.0
    while True:
        try:
            return submit()
        except Exception as error:
            if not is_throttled(error):
                raise
            if (wait := next(waits, None)) is None:
                raise SpectralError(
                    f"The service has refused a job as one too many for {waited / 60:.0f} minutes "
                    f"({described(error)}). Run the same call later: it pays only for the rest."
                ) from error
        waiter.get()(wait)
        waited += wait


def is_throttled(error: BaseException | None) -> bool:
    """Whether an error, or one that caused it, is HTTP's 429: too many requests."""
    # One of ours has already been waited out.
    if not isinstance(error, Exception) or isinstance(error, SpectralError):
        return False
    if (status := http_status(error)) in range(400, 600):
        return bool(status == 429)
    return bool(_REFUSAL.search(described(error))) or is_throttled(error.__cause__)
