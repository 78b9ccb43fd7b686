"""A progress bar that appears only when work is slow."""

import sys
from collections.abc import Sequence
from concurrent.futures import Future, wait
from typing import Any

DELAY = 2.0


def wait_for(futures: Sequence[Future[Any]], rows: Sequence[int], progress: bool | None) -> None:
    """Wait until every inner job has ended. ``progress=None`` shows a bar if someone can see it."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wait(futures, timeout=DELAY if progress else None).not_done:
        return
    from tqdm import tqdm

    layout = "{desc}: {n}/{total} rows |{bar}| {elapsed}"
    with tqdm(total=sum(rows), desc="Measuring", bar_format=layout, ncols=70, leave=False) as bar:
        while wait(futures, timeout=1).not_done:
            bar.n = sum(size for size, future in zip(rows, futures, strict=True) if future.done())
            bar.refresh()
