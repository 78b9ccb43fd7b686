"""Finding the backend that a name stands for."""

import difflib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qiskit_spectral._errors import SpectralError


def is_fake(name: str) -> bool:
    """Return whether the name is to be looked for among Runtime's fakes, with no account."""
    return name.lower().startswith("fake")


def fake_backend(name: str) -> BackendV2:
    """Return the fake backend with this name, such as ``fake_kingston``."""
    from qiskit_ibm_runtime import fake_provider

    members = vars(fake_provider).values()
    fakes = {fake.backend_name: fake for fake in members if getattr(fake, "backend_name", None)}
    if name not in fakes:
        (nearest,) = difflib.get_close_matches(name.lower(), fakes, n=1, cutoff=0)
        raise SpectralError(f"There is no fake backend named {name!r}. Did you mean {nearest}?")
    return fakes[name]()


def real_backend(name: str) -> Any:
    """Return the ``IBMBackend`` with this name from the user's saved Runtime account."""
    from qiskit_ibm_runtime import QiskitRuntimeService
    from qiskit_ibm_runtime.accounts import AccountNotFoundError

    try:
        with _logging_only_on_success():
            return QiskitRuntimeService().backend(name)
    except AccountNotFoundError as error:
        raise SpectralError(
            f"No Runtime account is saved, so {name!r} cannot be reached. Save one with "
            "QiskitRuntimeService.save_account(), or name a fake such as fake_kingston."
        ) from error
    except QiskitBackendNotFoundError as error:
        raise SpectralError(
            f"Your Runtime account has no backend named {name!r}. "
            "QiskitRuntimeService().backends() lists those that it has."
        ) from error
    except Exception as error:  # A bad key and a bad connection come from several libraries.
        raise SpectralError(
            f"Your Runtime account could not be opened ({type(error).__name__}: {error}). Check "
            "the saved API key and your connection."
        ) from error


@contextmanager
def _logging_only_on_success() -> Iterator[None]:
    """Hold back Runtime's notices of which instance it will bill, which would bury an error."""
    logger = logging.getLogger("qiskit_ibm_runtime.qiskit_runtime_service")
    held: list[logging.LogRecord] = []

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    logger.addFilter(hold)
    try:
        yield
    finally:
        logger.removeFilter(hold)
    for record in held:
        logger.handle(record)
