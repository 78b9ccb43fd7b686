"""Packing copies of a small graph into a chip's graph, none beside another."""

from collections.abc import Callable, Collection
from itertools import islice

import numpy as np
import rustworkx as rx

from qiskit_spectral._arrays import Array
from qiskit_spectral.circuits._chip import Chip


def packed(
    edges: Collection[tuple[int, ...]],
    first: Array,
    chip: Chip,
    worth: Callable[[Array], Array],
    most: int,
) -> Array:
    """Return tiles of a large summed worth, shape ``(tiles, qubits)``, starting with ``first``."""
    shape = rx.PyGraph(multigraph=False)
    shape.add_nodes_from(range(len(first)))
    shape.add_edges_from_no_data([(a, b) for a, b in edges])
    graph = rx.PyGraph.from_adjacency_matrix(chip.coupled.astype(float))
    tiles, free = [first], chip.working.copy()
    while len(tiles) < most:
        free[tiles[-1]] = False
        free &= ~chip.adjacent[tiles[-1]].any(axis=0)
        qubits = np.flatnonzero(free)
        found = rx.vf2_mapping(
            graph.subgraph(qubits.tolist()),
            shape,
            subgraph=True,
            induced=False,
            id_order=False,
            call_limit=20_000,
        )
        rows = [sorted(each, key=each.__getitem__) for each in islice(found, 30)]
        if not rows or not (worths := worth(qubits[rows])).any():
            break
        tiles.append(qubits[rows[worths.argmax()]])
    return np.array(tiles)
