"""Where to draw each qubit of a chip, found from its couplers alone."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy

from qiskit_spectral._arrays import Array

Coupler = tuple[int, int]

# Rounds of stress majorisation. More straighten a large map a little, and take longer.
_RELAXATIONS = 300


def qubit_positions(qubits: int, couplers: Sequence[Coupler]) -> Array:
    """Return the x and y of each qubit, shape ``(qubits, 2)``, with couplers about 1 long."""
    if not couplers:
        columns = int(np.ceil(qubits**0.5))
        return np.column_stack([np.arange(qubits) % columns, -(np.arange(qubits) // columns)])
    lattice = _in_reading_order(qubits, couplers)
    return _by_distances(qubits, couplers) if lattice is None else lattice


def _in_reading_order(qubits: int, couplers: Sequence[Coupler]) -> Array | None:
    """Lay out a lattice whose qubits are numbered row by row, or return None if it is not one.

    IBM's large chips are numbered so. A coupler between consecutive qubits runs to the right, and
    any other runs down.
    """
    moves: dict[int, list[tuple[int, complex]]] = defaultdict(list)
    for low, high in map(sorted, couplers):
        move = 1 if high == low + 1 else -1j
        moves[low].append((high, move))
        moves[high].append((low, -move))
    places, reached = {0: 0j}, [0]
    for qubit in reached:
        for neighbour, move in moves[qubit]:
            if neighbour not in places:
                places[neighbour] = places[qubit] + move
                reached.append(neighbour)
            elif places[neighbour] != places[qubit] + move:
                return None
    if len(set(places.values())) < qubits:
        return None
    return np.array([(places[qubit].real, places[qubit].imag) for qubit in range(qubits)])


def _by_distances(qubits: int, couplers: Sequence[Coupler]) -> Array:
    """Lay out any graph so that distances on the page are near the numbers of couplers between.

    Classical scaling gives the start, and stress majorisation improves it.
    """
    graph = scipy.sparse.coo_array((np.ones(len(couplers)), np.transpose(couplers)), (qubits,) * 2)
    wanted = scipy.sparse.csgraph.shortest_path(graph.toarray(), directed=False)
    apart = np.isinf(wanted)
    wanted[apart] = wanted[~apart].max() / 2 + 1
    centring = np.eye(qubits) - 1 / qubits
    spreads, axes = np.linalg.eigh(-centring @ wanted**2 @ centring / 2)
    places = axes[:, :-3:-1] * spreads[:-3:-1].clip(0) ** 0.5
    # Qubits with the same neighbours start at one point, and would stay there.
    places += 0.01 * np.random.default_rng(0).normal(size=places.shape)
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_RELAXATIONS):
        pulls = weights * wanted / scipy.spatial.distance.cdist(places, places).clip(1e-9)
        places = inverse @ (pulls.sum(axis=1, keepdims=True) * places - pulls @ places)
    return places
