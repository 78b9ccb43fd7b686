"""The array type of every layer, and the floor under its variances."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Keeps a ratio of two vanishing variances finite, far below anything measurable.
TINY = 1e-30
