"""The angles of a setting's rows, and the shots of those rows under transfer matrices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._expressions import value_of
from qiskit_spectral.devices._settings import Setting
from qiskit_spectral.simulators._transfer import Channel, chances, largest_state

# Of states' numbers, between two reports of progress.
_NUMBERS_AT_ONCE = 1 << 22


class Columns:
    """What any angle of a setting's circuit comes to in each row."""

    def __init__(self, setting: Setting) -> None:
        columns, self._rows = np.ascontiguousarray(setting.values.T), len(setting.values)
        self._columns = dict(zip(setting.circuit.parameters, columns, strict=True))

    def of(self, angle: Any) -> Array:
        """Return the value of a number, a parameter or an expression in every row."""
        if isinstance(angle, Parameter):
            return self._columns[angle]
        if not isinstance(angle, ParameterExpression):
            return np.broadcast_to(float(angle), self._rows)
        columns = {parameter: self._columns[parameter] for parameter in angle.parameters}
        points = ({name: at[row] for name, at in columns.items()} for row in range(self._rows))
        return np.array([value_of(angle, point).real for point in points])

    def table(self, angles: Sequence[Any]) -> Array:
        """Return the values of several angles, shape ``(angles, rows)``."""
        return np.reshape([self.of(angle) for angle in angles], (len(angles), self._rows))


def sampled_means(
    channels: Sequence[Channel],
    angles: Array,
    confusions: Mapping[int, Array],
    reads: Sequence[Array],
    shots: int,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Array:
    """Draw shots, and return the means of each copy's terms in turn, shape ``(rows, terms)``.

    Args:
        channels, angles, confusions: As for ``chances``.
        reads: For each copy, which measured qubits each term reads, shape ``(qubits, terms)``.
        advance: Is told of the rows done.
    """
    bits = np.arange(1 << len(confusions))[:, None] >> np.arange(len(confusions))[::-1] & 1
    signs = [1 - 2 * (bits.astype(np.float32) @ terms.astype(np.float32) % 2) for terms in reads]
    size = len(reads) * largest_state([channel.qubits for channel in channels], list(confusions))
    means, step = [], max(1, _NUMBERS_AT_ONCE // size)
    for start in range(0, angles.shape[1], step):
        counts = rng.multinomial(
            shots, chances(channels, angles[:, start : start + step], confusions)
        )
        means.append(np.hstack(list(map(np.matmul, counts, signs))) / shots)
        advance(counts.shape[1])
    return np.vstack(means)
