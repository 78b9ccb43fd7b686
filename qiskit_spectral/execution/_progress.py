"""A progress bar that appears only when work is slow."""

import math
import sys
import time
from typing import Any

DELAY = 2.0
_LAYOUT = "{desc}: {n:.0f}/{total} circuits |{bar}| {elapsed}"


class Progress:
    """Of a round with so many circuits. ``shown=None`` shows the bar if someone can see it."""

    def __init__(self, total: int, shown: bool | None) -> None:
        if shown is None:
            shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._total, self._shown, self._start = total, shown, time.monotonic()
        self._due, self.interval = self._start + DELAY, DELAY / 4
        self._bar: Any = None

    def show(self, done: float, simulating: bool = False, wait: float | None = None) -> None:
        """Only a simulation has a time left: nothing tells how long a device's queue is.

        ``wait`` is the seconds until a job that the service refused is submitted again.
        """
        if not self._shown or (now := time.monotonic()) < self._due:
            return
        from tqdm import tqdm

        self._due, elapsed = now + self.interval / 2, now - self._start
        layout = _LAYOUT.replace("{elapsed}", tqdm.format_interval(elapsed))
        if simulating and done:
            layout += f", {tqdm.format_interval(elapsed * max(self._total / done - 1, 0))} left"
        if wait is not None:
            layout += f", service's rate limit: retry in {math.ceil(wait)} s"
        name, done = "Simulating" if simulating else "Measuring", min(done, self._total)
        if self._bar is None:
            self._bar = tqdm(
                desc=name, total=self._total, initial=done, bar_format=layout, ncols=79, leave=False
            )
        self._bar.n, self._bar.desc, self._bar.bar_format = done, name, layout
        self._bar.refresh()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
