"""How a simulation tells whoever waits for it how far it has got."""

from collections.abc import Callable
from contextvars import ContextVar

#: Is called with the circuits simulated since its last call, and may raise to stop the rest.
listener: ContextVar[Callable[[float], None]] = ContextVar("listener", default=lambda done: None)
