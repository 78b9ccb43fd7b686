"""The number that an angle comes to, in every Qiskit that is supported."""

from collections.abc import Mapping
from typing import Any

from qiskit.circuit import ParameterExpression


def value_of(angle: Any, values: Mapping[Any, float]) -> complex:
    """A number as it is, or an expression at these values of its parameters."""
    if not isinstance(angle, ParameterExpression):
        return complex(angle)
    # The quicker way came with Qiskit 2.2.
    return complex(angle.bind_all(values) if hasattr(angle, "bind_all") else angle.bind(values))
