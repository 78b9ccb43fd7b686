"""Our error and our warning, and the checks of input that raise them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from qiskit_spectral._arrays import Array


class SpectralError(ValueError):
    """A refusal or a failure. The message names the cause and the fix."""


class SpectralWarning(UserWarning):
    """A result is less mitigated than was asked for. The message says why."""


def first_few(names: Sequence[str], count: int = 3) -> str:
    """Return the first names of a list for a message, with an ellipsis if there are more."""
    return ", ".join([*names[:count], "…"] if len(names) > count else names)


def finite_array(values: ArrayLike, name: str) -> Array:
    """Return a float copy of ``values``, refusing complex numbers, NaN and infinity."""
    if np.iscomplexobj(values):
        raise SpectralError(f"The {name} must be real, but are complex. Pass their real part.")
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise SpectralError(f"The {name} must be an array of real numbers: {error}") from error
    if not np.isfinite(array).all():
        raise SpectralError(f"The {name} hold NaN or infinity. Replace them with finite numbers.")
    return array


def check_positive(name: str, value: object, *, whole: bool = False) -> None:
    """Refuse an option that is set to anything but a positive number."""
    if value is None:
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 < number < math.inf or (whole and not number.is_integer()):
        raise SpectralError(f"{name} must be a positive {'whole ' * whole}number, not {value!r}.")


def check_type(name: str, value: object, kind: type) -> None:
    """Refuse an option that is set to anything but a ``kind``."""
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an option that is none of ``choices``."""
    if value not in choices:
        raise SpectralError(
            f"{name} must be one of {', '.join(map(repr, choices))}: got {value!r}."
        )


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import into the command that installs ``extra``."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This needs the '{extra}' extra ({error}). In a clone of qiskit-spectral, run: "
            f'pip install ".[{extra}]"'
        ) from error
