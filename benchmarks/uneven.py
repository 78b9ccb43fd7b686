"""A quick device whose Pauli noise is as uneven as a real chip's, and as far above what it lists.

The figures are percentiles and totals of the Pauli-Lindblad rates that IBM learnt on ibm_strasbourg
in 2024 (github.com/qiskit-community/qdc-challenges-2024 at 8d34769, Apache-2.0). Each seed draws
another chip from log-normal distributions with those percentiles, scaled to a backend's listed
errors. It has no coherent errors or drift, ignores delays, and shares no code with the product.
"""

from collections import defaultdict

import numpy as np
from qiskit.quantum_info import pauli_basis

from benchmarks.devices import (
    MAX_ERROR,
    Noise,
    SmallDevice,
    bases,
    clusters,
    instructions,
    transfer,
    visible,
)
from benchmarks.rough import MAX_WIDTH, READ_LOW

# The 10th, 50th and 90th percentiles of summed rates: of a two-qubit gate, of one of its qubits
# with a neighbour, and of a qubit that waits for a layer. The median gate is as good as listed.
GATE, NEIGHBOUR, IDLE = (0.0057, 0.012, 0.037), (0.0001, 0.0011, 0.0052), (0.0088, 0.025, 0.064)
# The noise of gates and their neighbours together, over the listed gate errors.
EXCESS = 2.8
# The least spread of the logarithm of a gate's rate about its listed one. With it, 6.5% of gates
# are off by more than a factor of two, as they were from one of IBM's learning runs to the next.
STALENESS = 0.375
# The spread of the logarithms of the rates within one channel. It is an estimate.
PAULI_SPREAD = 1.0
# IBM's rule of thumb, for any number of qubits.
SECONDS_A_SHOT = 350e-6
# Of states, held at a time, so that they stay in the cache.
_STATE_NUMBERS = 1 << 17
# Rows whose gates are multiplied out together: Python's overhead against memory.
_ROWS_COMPOSED = 512
_CLASHES = {
    width: np.array([pauli_basis(width).anticommutes(p) for p in pauli_basis(width)], float)[:, 1:]
    for width in (1, 2)
}


class UnevenDevice(SmallDevice):
    """Runs a backend's own gates with real shots, while at most eight qubits affect each other.

    The noise that a gate shares with a neighbour falls on the gate's qubit alone, so tiles do not
    disturb each other. One-qubit gates and readout have their listed errors.

    Attributes:
        gate_rates: The rate of each Pauli error after a gate, by its sorted qubits.
        neighbour_rates: Those on a qubit in each of its gates, by that qubit and a neighbour.
        idle_rates: Those on a qubit that waits for one layer of two-qubit gates.
        shots: All that it has run.
    """

    def __init__(self, backend, seed=0):
        shots, chip = np.random.default_rng(seed).spawn(2)
        super().__init__(Noise(), shots)
        self.target, self.shots = backend.target, 0
        name = next(name for name in ("cz", "ecr", "cx") if name in self.target)
        listed = {(*sorted(pair),): gate.error for pair, gate in self.target[name].items()}
        working = {pair: error for pair, error in listed.items() if error < MAX_ERROR}
        percentiles = np.percentile(list(working.values()), [10, 50, 90])
        # The listed errors are uneven already, so only the rest of the spread is added.
        spread = max(_spread(GATE) ** 2 - _spread(percentiles) ** 2, STALENESS**2) ** 0.5
        # An average error of e is a summed rate of 5e/4.
        scale = 5 / 4 * percentiles[1] / GATE[1]

        def rates(median, log_spread, paulis):
            weights = chip.lognormal(0, PAULI_SPREAD, paulis)
            return median * chip.lognormal(0, log_spread) * weights / weights.sum()

        self.gate_rates = {pair: rates(5 / 4 * error, spread, 15) for pair, error in listed.items()}
        self.idle_rates = [
            rates(scale * IDLE[1], _spread(IDLE), 3) for _ in range(self.target.num_qubits)
        ]
        self.neighbour_rates = defaultdict(dict)
        for pair in listed:
            for qubit, other in pair, pair[::-1]:
                self.neighbour_rates[qubit][other] = rates(1, _spread(NEIGHBOUR), 3)
        # The neighbours make up the total, which rests on a long tail that percentiles do not show.
        lacking = sum(EXCESS * error - self.gate_rates[at].sum() for at, error in working.items())
        drawn = sum(self._beside(*at).sum() + self._beside(*at[::-1]).sum() for at in working)
        for by_neighbour in self.neighbour_rates.values():
            for each in by_neighbour.values():
                each *= max(lacking, 0) / (drawn or 1)
        self._fidelities = {}

    @property
    def seconds(self):
        """The device time of its shots. Jobs, rows and width are free."""
        return self.shots * SECONDS_A_SHOT

    def _read(self, circuit, values):
        """Each gate's name, its qubits, its angle as written, and its angle in every row."""
        return [
            (step.name, qubits, tuple(step.params), angle)
            for step, qubits, angle in instructions(circuit, values)
            if step.name not in ("barrier", "delay")
        ]

    def _measure(self, gates, labels, count, shots):
        copies = defaultdict(list)
        for qubits, indices, terms in clusters([gate[1] for gate in gates], labels):
            if len(qubits) > MAX_WIDTH:
                raise ValueError(
                    f"This device simulates {MAX_WIDTH} qubits together, not {len(qubits)}."
                )
            inside = [gates[index] for index in indices]
            order = list(dict.fromkeys([*(q for gate in inside for q in gate[1]), *qubits]))
            axes = {at: tuple(map(order.index, at)) for at in {gate[1] for gate in inside}}
            pattern = tuple((name, axes[at], written) for name, at, written, _ in inside)
            copies[len(order), pattern].append((order, inside, bases(terms)))
        means, most_bases = {}, 0
        for (width, pattern), tiles in copies.items():
            steps = [(*step[:2], gate[3]) for step, gate in zip(pattern, tiles[0][1], strict=True)]
            noise = self._noise(steps, [order for order, _, _ in tiles])
            wanted = [
                (i, order, basis) for i, (order, _, ways) in enumerate(tiles) for basis in ways
            ]
            places = [visible(order, basis) * len(tiles) + i for i, order, basis in wanted]
            runs = _final_states(steps, *noise, width, count)
            found = np.concatenate([states[:, np.array(places)] for states in runs])
            for index, (_, order, basis) in enumerate(wanted):
                means |= self._sample(found[:, index], order, basis, shots)
            most_bases = max(most_bases, *(len(ways) for _, _, ways in tiles))
        self.shots += most_bases * count * shots
        return means

    def _noise(self, steps, orders):
        """Return the fidelities of each qubit at the start, and of each two-qubit gate.

        Their shapes are ``(4, tiles)`` and ``(4, 4, tiles)``. Depolarising commutes with one-qubit
        gates, so theirs is moved back to the two-qubit gate before, where a wait's noise is too.
        Gates run as late as they can.
        """
        qubits = np.transpose(orders).tolist()
        waiting = np.array([[_kept(self.idle_rates[q]) for q in axis] for axis in qubits])
        owed, layers, after_gates = np.ones_like(waiting), [0] * len(qubits), []
        known = {}
        for name, axes, _ in reversed(steps):
            if (name, axes) not in known:
                places = zip(*(qubits[axis] for axis in axes), strict=True)
                known[name, axes] = np.array([self._gate_fidelities(name, at) for at in places])
            if len(axes) == 1:
                owed[axes[0]] *= known[name, axes]
                continue
            layer = max(layers[axis] for axis in axes)
            low, high = (owed[axis] * waiting[axis] ** (layer - layers[axis]) for axis in axes)
            after_gates.append(
                (known[name, axes] * high[:, :, None] * low[:, None]).transpose(1, 2, 0)
            )
            for axis in axes:
                owed[axis], layers[axis] = 1, layer + 1
        return owed.transpose(0, 2, 1), after_gates[::-1]

    def _gate_fidelities(self, name, qubits):
        """What a gate's noise leaves of each Pauli operator, with its last qubit's axis first."""
        if qubits not in self.target.get(name, ()) or (len(qubits) == 2 and name == "rzz"):
            raise ValueError(f"This device cannot run {name} on {qubits}. Transpile for it.")
        if len(qubits) == 1:
            return np.array([1, *[1 - 2 * min(self.target[name][qubits].error or 0, 0.5)] * 3])
        if qubits not in self._fidelities:
            low, high = sorted(qubits)
            beside = np.outer(_kept(self._beside(high, low)), _kept(self._beside(low, high)))
            kept = _kept(self.gate_rates[low, high]).reshape(4, 4) * beside
            self._fidelities[low, high], self._fidelities[high, low] = kept, kept.T
        return self._fidelities[qubits]

    def _beside(self, qubit, partner):
        """The rates that a qubit's other neighbours add to its gate with ``partner``."""
        others = self.neighbour_rates[qubit].items()
        return sum((rates for other, rates in others if other != partner), np.zeros(3))

    def _misreading(self, qubit):
        both = 2 * min(self.target["measure"][qubit,].error or 0, 0.5)
        return (1 - READ_LOW) * both, READ_LOW * both


def _final_states(steps, at_start, after_gates, width, count):
    """Yield every Pauli operator's value in runs of rows, shape ``(rows, 4 ** width * tiles)``.

    The tiles lie along the last axis, so one matrix product applies a row's gate to all of them.
    """
    noises = [noise.reshape(16, 1, -1).astype(np.float32) for noise in after_gates]
    tiles = at_start.shape[2]
    start = np.ones((1, tiles), np.float32)
    for kept in at_start.astype(np.float32):
        start = (start[:, None] * kept * np.float32([[1], [0], [0], [1]])).reshape(-1, tiles)
    for size, blocks in _runs_of_blocks(steps, width, count, _STATE_NUMBERS // start.size + 1):
        shape = size, *[4] * width, tiles
        state, order = np.broadcast_to(start.reshape(shape[1:]), shape), list(range(width))
        for index, (axes, matrices) in enumerate(blocks):
            moved = [*axes, *(axis for axis in order if axis not in axes)]
            state = state.reshape(shape).transpose(0, *(1 + order.index(a) for a in moved), -1)
            state, order = matrices @ state.reshape(size, 4 ** len(axes), -1), moved
            if len(axes) == 2:
                state = state.reshape(size, 16, -1, tiles)
                state *= noises[index]
        state = state.reshape(shape).transpose(0, *(1 + np.argsort(order)), -1)
        yield state.reshape(size, -1)


def _runs_of_blocks(steps, width, count, stride):
    """Yield the size and the blocks of each run of up to ``stride`` rows."""
    for first in range(0, count, _ROWS_COMPOSED):
        rows, composed = slice(first, first + _ROWS_COMPOSED), min(_ROWS_COMPOSED, count - first)
        some = [(*gate, angle[rows] if np.ndim(angle) else angle) for *gate, angle in steps]
        blocks = _blocks(some, width, composed)
        for at in range(0, composed, stride):
            yield min(stride, composed - at), [(axes, m[at : at + stride]) for axes, m in blocks]


def _blocks(steps, width, count):
    """Each two-qubit gate with the one-qubit gates before it, and then those at the end.

    A block is its axes, of which the first is the most significant, and a matrix for each row.
    """
    nothing = np.broadcast_to(np.eye(4, dtype=np.float32), (count, 4, 4))
    chains, blocks = [nothing] * width, []
    for name, axes, angle in steps:
        matrix, cosine, sine = transfer(name)
        if angle is not None:
            angle = np.reshape(angle, (-1, 1, 1))
            matrix = matrix + np.cos(angle) * cosine + np.sin(angle) * sine
        if len(axes) == 1:
            chains[axes[0]] = matrix.astype(np.float32) @ chains[axes[0]]
            continue
        low, high = axes
        before = np.einsum("rac,rbd->rabcd", chains[high], chains[low]).reshape(count, 16, 16)
        blocks.append(((high, low), matrix.astype(np.float32) @ before))
        chains[low] = chains[high] = nothing
    return blocks + [((axis,), chain) for axis, chain in enumerate(chains)]


def _kept(rates):
    """What Pauli errors at these rates leave of each Pauli operator on their one or two qubits."""
    return np.exp(-2 * _CLASHES[1 if len(rates) == 3 else 2] @ rates)


def _spread(percentiles):
    """The standard deviation of the logarithm, from the 10th, 50th and 90th percentiles."""
    return np.log(percentiles[2] / percentiles[0]) / 2.563
