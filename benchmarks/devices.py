"""Simulated devices. They share no code with the product, so they can judge it."""

import contextlib
import math
from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.circuit.library import RXXGate, get_standard_gate_name_mapping
from qiskit.primitives import (
    BackendEstimatorV2,
    BaseEstimatorV2,
    BasePrimitiveJob,
    DataBin,
    PrimitiveResult,
    PubResult,
    StatevectorEstimator,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobStatus
from qiskit.quantum_info import PTM, Kraus, PauliList
from scipy.cluster.hierarchy import DisjointSet
from scipy.linalg import hadamard

DEFAULT_PRECISION = 1 / 64
# Listed error rates are capped, because a broken coupler is listed with 100%.
MAX_ERROR = 0.05
_ROTATIONS = ("rx", "ry", "rz", "p", "rxx", "ryy", "rzz", "rzx")


def aer_device(backend):
    """Real shots under a fake backend's gate, relaxation and readout noise."""
    from qiskit_aer import AerSimulator

    return BackendEstimatorV2(backend=AerSimulator.from_backend(backend, method="density_matrix"))


def ideal(circuit, observable, points=None):
    estimator = StatevectorEstimator() if circuit.num_qubits <= 14 else WideDevice()
    return estimator.run([(circuit, observable, points)]).result()[0].data.evs


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@cache
def bases(labels):
    """The measurement bases of a frozen set of labels."""
    measured = sorted(label for label in labels if label.strip("I"))
    groups = PauliList(measured).group_qubit_wise_commuting() if measured else []
    return [group.to_labels() for group in groups]


def count_bases(observable):
    return len(bases(frozenset(observable.paulis.to_labels())))


class Meter(BaseEstimatorV2):
    """Records the pubs of each job that an estimator gets, and counts their shots."""

    def __init__(self, inner, precision=None):
        self.inner, self.jobs, self.shots, self._precision = inner, [], 0, precision
        device = inner.backend if isinstance(inner, BackendEstimatorV2) else inner
        self.target = getattr(device, "target", None)

    def run(self, pubs, *, precision=None):
        precision = self._precision if precision is None else precision
        self.jobs.append(pubs := [EstimatorPub.coerce(pub, precision) for pub in pubs])
        for pub in pubs:
            settings = len(bases(_labels(pub))) * pub.parameter_values.size
            self.shots += settings * _shots(pub)
        return self.inner.run(pubs)


class FinishedJob(BasePrimitiveJob):
    def __init__(self, results):
        super().__init__(f"job-{id(self)}")
        self._result = PrimitiveResult(list(results))

    def result(self):
        return self._result

    def status(self):
        return JobStatus.DONE

    def done(self):
        return True

    def cancel(self):
        return False

    running = cancelled = cancel
    in_final_state = done


class _Simulator(BaseEstimatorV2):
    def run(self, pubs, *, precision=None):
        return FinishedJob(self._run(EstimatorPub.coerce(pub, precision)) for pub in pubs)

    def _run(self, pub):
        count = pub.parameter_values.size
        values = pub.parameter_values.as_array(pub.circuit.parameters)
        values = values.reshape(count, pub.circuit.num_parameters)
        means = self._measure(self._read(pub.circuit, values), _labels(pub), count, _shots(pub))
        observables = np.ravel(pub.observables)
        table = np.zeros((len(observables), count))
        for own, observable in zip(table, observables, strict=True):
            own += sum(w * (means[t] if t.strip("I") else 1) for t, w in observable.items())
        evs = np.asarray(table[_cells(pub.observables), _cells(pub.parameter_values)])
        data = DataBin(evs=evs, stds=np.zeros(pub.shape), shape=pub.shape)
        return PubResult(data, {"target_precision": pub.precision or DEFAULT_PRECISION})

    def _read(self, circuit, values):
        """Each gate's name, its qubits, and its angle in every row."""
        steps = instructions(circuit, values)
        return [(op.name, *rest) for op, *rest in steps if op.name not in ("barrier", "delay")]


@dataclass(frozen=True)
class Noise:
    """Each kind acts after every two-qubit gate, but for the last two.

    Attributes:
        coherent: The angle of an unwanted XX rotation.
        readout: The chances of reading 0 as 1, and 1 as 0.
        wobble: Each rotation by φ also depolarises, by this much times sin²(3φ/2).
    """

    depolarising: float = 0
    relaxation: float = 0
    coherent: float = 0
    readout: tuple[float, float] = (0, 0)
    wobble: float = 0

    def after_two_qubit_gate(self):
        rate = self.relaxation
        decay = PTM(Kraus([[[1, 0], [0, (1 - rate) ** 0.5]], [[0, rate**0.5], [0, 0]]])).data.real
        shrink = np.diag([1] + [1 - self.depolarising] * 15)
        return shrink @ np.kron(decay, decay) @ PTM(RXXGate(self.coherent)).data.real


class SmallDevice(_Simulator):
    """A density matrix in the Pauli basis, all rows at once, with real shots. Up to ~6 qubits."""

    def __init__(self, noise, seed=None):
        self.noise, self._rng = noise, np.random.default_rng(seed)
        self._channel = noise.after_two_qubit_gate()

    def _measure(self, gates, labels, count, shots):
        active = sorted(read_qubits(labels).union(*(qubits for _, qubits, _ in gates)))
        state = np.ones(count)
        for _ in active:
            state = np.multiply.outer(state, [1, 0, 0, 1])
        for name, qubits, angle in gates:
            axes = [1 + active.index(qubit) for qubit in reversed(qubits)]
            front = range(1, 1 + len(axes))
            moved = np.moveaxis(state, axes, front)
            flat = self._matrix(name, qubits, angle) @ moved.reshape(count, 4 ** len(axes), -1)
            state = np.moveaxis(flat.reshape(moved.shape), front, axes)
        means, state = {}, state.reshape(count, -1)
        for basis in bases(labels):
            means |= self._sample(state[:, visible(active, basis)], active, basis, shots)
        return means

    def _matrix(self, name, qubits, angle):
        fixed, cosine, sine = transfer(name)
        if angle is not None:
            angle = np.reshape(angle, (-1, 1, 1))
            fixed = fixed + np.cos(angle) * cosine + np.sin(angle) * sine
            fixed[:, 1:] *= 1 - self.noise.wobble * np.sin(1.5 * angle) ** 2
        return self._channel @ fixed if len(qubits) == 2 else fixed

    def _misreading(self, qubit):
        return self.noise.readout

    def _sample(self, components, active, basis, shots):
        """Each label's mean in every row, from the components that the basis makes visible."""
        confusions = (
            [[1 - up, down], [up, 1 - down]] for up, down in map(self._misreading, active)
        )
        outcomes = reduce(np.kron, (confusion @ hadamard(2) / 2 for confusion in confusions))
        chances = (components @ outcomes.T).clip(0)
        counts = self._rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
        parities = counts @ hadamard(chances.shape[1]) / shots
        masks = ("".join("01"[label[-1 - q] != "I"] for q in active) for label in basis)
        return {label: parities[:, int(m, 2)] for label, m in zip(basis, masks, strict=True)}


class WideDevice(_Simulator):
    """Follows each Pauli term backwards, so it takes shallow circuits of any width.

    Gates depolarise and readouts flip at a backend's rates. Each term gets shots of its own.
    Without a backend it is exact.
    """

    def __init__(self, backend=None, seed=None):
        self.target, self._rng = backend and backend.target, np.random.default_rng(seed)

    def _measure(self, gates, labels, count, shots):
        steps = [self._step(run) for run in _runs(gates[::-1])]
        means = {label: self._follow(label, steps, count) for label in sorted(labels)}
        if self.target is None:
            return means
        draw = self._rng.binomial
        return {
            t: 2 * draw(shots, np.clip(0.5 + m / 2, 0, 1)) / shots - 1 for t, m in means.items()
        }

    def _step(self, run):
        """A mask of the run's digits, and the weighted strings that it makes of each value of them.

        A twirled run has three angles in each row, yet mixes no more Paulis than the bare one did.
        Taking it as one step lets the others cancel.
        """
        qubits = run[0][1]
        gates = [self._images(*gate) for gate in run]
        size, table = 4 ** len(qubits), {}
        for local in range(1, size):
            strings = {local: 1.0}
            for images in gates:
                _push(strings, size - 1, images)
            table[_spread(local, qubits)] = [
                (_spread(image, qubits), weight)
                for image, weight in strings.items()
                if np.abs(weight).max() > 1e-12
            ]
        return _spread(size - 1, qubits), table

    def _images(self, name, qubits, angle):
        kept = 1 - self._error(name, qubits) / (1 - 0.5 ** len(qubits))
        factors = (1,) if angle is None else (1, np.cos(angle), np.sin(angle))
        return [
            [(image, kept * sign * factors[part]) for image, part, sign in row]
            for row in _entries(name)
        ]

    def _follow(self, label, steps, count):
        """A Pauli string is a number in base four, with one digit per qubit."""
        legible = math.prod(1 - 2 * self._error("measure", (q,)) for q in read_qubits([label]))
        cone = int(label.translate(str.maketrans("IXYZ", "0123")), 4)
        strings = {cone: float(legible)}
        for mask, images in steps:
            if cone & mask:
                cone |= _push(strings, mask, images)
        low_bits = int("1" * len(label), 4)
        return sum((w for s, w in strings.items() if not (s ^ s >> 1) & low_bits), np.zeros(count))

    def _error(self, name, qubits):
        return min(self.target[name][qubits].error or 0, MAX_ERROR) if self.target else 0


@cache
def transfer(name):
    """A gate's Pauli transfer matrix, as its fixed part and the factors of cos φ and sin φ."""
    gate = get_standard_gate_name_mapping()[name]
    if name not in _ROTATIONS:
        return PTM(gate).data.real.round(12), 0, 0
    none, quarter, half = (PTM(gate.base_class(k * np.pi / 2)).data.real for k in range(3))
    fixed = (none + half) / 2
    return fixed.round(12), (none - fixed).round(12), (quarter - fixed).round(12)


@cache
def _entries(name):
    """For each row of a gate's transfer matrix, the column, part and sign of what is not zero."""
    parts = np.stack([part for part in transfer(name) if np.ndim(part)], axis=-1)
    return [[(i, part, row[i, part]) for i, part in np.argwhere(row).tolist()] for row in parts]


def _runs(gates):
    """The gates in groups: one-qubit gates that follow each other, and each wider gate alone."""
    runs, growing = [], {}
    for gate in gates:
        qubits = gate[1]
        if qubits in growing:
            growing[qubits].append(gate)
            continue
        runs.append([gate])
        if len(qubits) == 1:
            growing[qubits] = runs[-1]
        else:
            for qubit in qubits:
                growing.pop((qubit,), None)
    return runs


def _push(strings, mask, images):
    """Replaces each string's digits under the mask by their images. Returns all the new digits."""
    touched, reached = [(s, strings.pop(s)) for s in list(strings) if s & mask], 0
    for string, weight in touched:
        for digits, factor in images[string & mask]:
            key, added = string & ~mask | digits, weight * factor
            strings[key] = strings[key] + added if key in strings else added
            reached |= digits
    return reached


@cache
def _spread(local, qubits):
    return sum((local >> 2 * k & 3) << 2 * q for k, q in enumerate(qubits))


def instructions(circuit, values):
    """Each instruction, its qubits, and its angle in every row."""
    columns = dict(zip(circuit.parameters, values.T, strict=True))
    indices = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    for step in circuit.data:
        angle = step.params[0] if step.params else None
        if isinstance(angle, ParameterExpression):
            angle = _evaluate(angle, columns)
        yield step, tuple(indices[qubit] for qubit in step.qubits), angle


def _evaluate(angle, columns):
    if isinstance(angle, Parameter):
        return columns[angle]
    used = {parameter: columns[parameter] for parameter in angle.parameters}
    with contextlib.suppress(TypeError, RuntimeError):  # a slope that varies, or has no formula
        slopes = [float(angle.gradient(parameter)) for parameter in used]
        return float(angle.bind_all(dict.fromkeys(used, 0))) + np.dot(slopes, list(used.values()))
    rows = (dict(zip(used, row, strict=True)) for row in zip(*used.values(), strict=True))
    return np.array([float(angle.bind_all(row)) for row in rows])


def read_qubits(labels):
    return {qubit for label in labels for qubit in _support(label)}


@lru_cache(4096)
def _support(label):
    return tuple(qubit for qubit, letter in enumerate(label[::-1]) if letter != "I")


def clusters(places, labels, couplings=()):
    """Split a circuit into the sets of qubits that can be simulated apart.

    Args:
        places: The qubits of each gate.
        labels: The terms. One that spans several sets joins them.
        couplings: Pairs of qubits that affect each other whenever both are in use.

    Returns:
        For each set that holds a term: its sorted qubits, the indices of its gates, and its terms.
    """
    links = {*places, *map(_support, labels)} - {()}
    sets = DisjointSet(qubit for link in links for qubit in link)
    for link in (*links, *(pair for pair in couplings if pair[0] in sets and pair[1] in sets)):
        for qubit in link[1:]:
            sets.merge(link[0], qubit)
    found = [(sorted(qubits), [], set()) for qubits in sorted(sets.subsets(), key=min)]
    cluster_of = {qubit: cluster for cluster in found for qubit in cluster[0]}
    for index, qubits in enumerate(places):
        cluster_of[qubits[0]][1].append(index)
    for label in filter(_support, labels):
        cluster_of[_support(label)[0]][2].add(label)
    return [(qubits, gates, frozenset(terms)) for qubits, gates, terms in found if terms]


def visible(active, basis):
    """The places, in a flat state over the active qubits, of the Paulis that a basis measures."""
    letters = [max("IXYZ".index(label[-1 - q]) for label in basis) or 3 for q in active]
    return reduce(lambda places, letter: np.add.outer(4 * places, [0, letter]), letters, 0).ravel()


def _cells(array):
    return np.arange(array.size).reshape(array.shape)


def _labels(pub):
    return frozenset(label for observable in np.ravel(pub.observables) for label in observable)


def _shots(pub):
    return math.ceil((pub.precision or DEFAULT_PRECISION) ** -2 - 1e-6)
