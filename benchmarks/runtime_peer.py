"""Runtime's own mitigation, in local mode on a fake backend, and the shots that it spends."""

import logging
import math
from contextlib import contextmanager
from logging.handlers import BufferingHandler

import numpy as np
from qiskit.quantum_info import PTM, PauliLindbladMap, pauli_basis
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime import EstimatorV2

from benchmarks.common import run
from benchmarks.devices import count_bases

# Each tool's resilience options, and the noise factors that it runs.
TOOLS = {
    "Runtime level 1": ({"resilience_level": 1}, 1),
    "Runtime level 2": ({"resilience_level": 2}, 3),
    "Runtime PEC": ({"resilience": {"pec_mitigation": True}}, 1),
    "Runtime PEA": ({"resilience": {"zne_mitigation": True, "zne": {"amplifier": "pea"}}}, 3),
}
# Runtime's own default.
SHOTS_PER_TWIRL = 64


def mitigate(tool, backend, circuit, observable, points, budget):
    """The values, and the shots spent on them."""
    options, factors = TOOLS[tool]
    estimator, rates = EstimatorV2(backend, options=options), gate_rates(backend)
    estimator.options.simulator.seed_simulator = 0
    if "resilience" in options:
        layers = estimator.find_unique_layers([(circuit, observable, points)])
        models = [(layer, layer_model(circuit, layer, rates)) for layer in layers]
        estimator.options.resilience.layer_noise_model = models
        # Local mode would otherwise add the model's noise to the backend's.
        estimator.options.simulator.layer_noise_model = []
    if tool == "Runtime PEC":  # it multiplies the twirls by γ²
        factors *= math.exp(4 * sum(rates[pair].sum() for pair in pairs(circuit)))
    runs = len(points) * count_bases(observable) * factors + 1
    estimator.options.twirling.num_randomizations = max(round(budget / runs / SHOTS_PER_TWIRL), 1)
    estimator.options.twirling.shots_per_randomization = SHOTS_PER_TWIRL
    with logged() as records:
        values = run(estimator, circuit, observable, points).data.evs
    (shots,) = (record.args[-1] for record in records if "total shots" in str(record.msg))
    return values, int(shots)


def gate_rates(backend):
    """The 15 Pauli-Lindblad rates of each twirled cx: what perfect learning would find."""
    paulis = pauli_basis(2)[1:]
    clashes = np.array([paulis.anticommutes(pauli) for pauli in paulis], dtype=float)
    rates = {}
    for name, qubits, error in basic_device_gate_errors(target=backend.target):
        if name == "cx":
            fidelities = np.diag(PTM(error.to_quantumchannel()).data.real)[1:]
            rates[tuple(qubits)] = np.linalg.solve(clashes, -np.log(fidelities) / 2).clip(0)
    return rates


def layer_model(circuit, layer, rates):
    """A model's qubits are those of its layer, in the device's order."""
    qubits = [circuit.find_bit(qubit).index for qubit in layer.qubits]
    terms = []
    for inner in pairs(layer.operation.body):
        pair = tuple(qubits[index] for index in inner)
        places = [sorted(qubits).index(qubit) for qubit in reversed(pair)]
        labels = pauli_basis(2)[1:].to_labels()
        terms += [(label, places, rate) for label, rate in zip(labels, rates[pair], strict=True)]
    return PauliLindbladMap.from_sparse_list(terms, len(qubits))


def pairs(circuit):
    gates = (step for step in circuit.data if step.name == "cx")
    return [tuple(circuit.find_bit(qubit).index for qubit in gate.qubits) for gate in gates]


@contextmanager
def logged():
    """Runtime tells the size of a local job only in its log."""
    logger, handler = logging.getLogger("qiskit_ibm_runtime"), BufferingHandler(math.inf)
    before = logger.level, logger.handlers
    logger.setLevel(logging.INFO)
    logger.handlers = [handler]
    try:
        yield handler.buffer
    finally:
        logger.setLevel(before[0])
        logger.handlers = before[1]
