"""Symbolic angles: the number that one comes to, and the parameters of programs."""

import uuid
from collections.abc import Mapping
from functools import cache
from typing import Any

from qiskit.circuit import Parameter, ParameterExpression


def value_of(angle: Any, values: Mapping[Any, float]) -> complex:
    """A number as it is, or an expression at these values of its parameters."""
    if not isinstance(angle, ParameterExpression):
        return complex(angle)
    # The quicker way came with Qiskit 2.2.
    return complex(angle.bind_all(values) if hasattr(angle, "bind_all") else angle.bind(values))


@cache
def slot_parameter(index: int) -> Parameter:
    """Return the parameter of this index, which all programs share.

    Runtime mistakes two parameters of one name for each other.
    """
    return Parameter(f"slot{index:07}", uuid=uuid.UUID(int=index))
