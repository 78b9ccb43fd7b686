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


def _extrapolation(amplifier):
    """Resilience level 2, with wide and with close noise factors."""
    return [
        {
            "resilience_level": 2,
            "resilience": {"zne": {"amplifier": amplifier, "noise_factors": factors}},
        }
        for factors in [(1, 3, 5), (1, 2, 3)]
    ]


# The options that each tool tries.
TOOLS = {
    "Runtime level 1": [{"resilience_level": 1}],
    "Runtime ZNE": _extrapolation("gate_folding"),
    "Runtime PEC": [{"resilience": {"pec_mitigation": True}}],
    "Runtime PEA": _extrapolation("pea"),
}
# The first is Runtime's default. PEC's error falls with its twirls, so it gets more of them.
SHOTS_PER_TWIRL, SHOTS_PER_PEC_TWIRL = 64, 16
EXTRAPOLATORS = ("exponential", "linear")


def mitigate(options, backend, circuit, observable, points, budget):
    """The values by the name of each setting that one run serves, and the shots spent."""
    # PEC would weight the identity term by its random signs too, which only adds error.
    measured = np.any(observable.paulis.x | observable.paulis.z, axis=1)
    constant, observable = observable.coeffs[~measured].real.sum(), observable[measured]
    resilience = options.get("resilience", {})
    zne, is_pec = resilience.get("zne", {}), resilience.get("pec_mitigation")
    estimator, rates = EstimatorV2(backend, options=options), gate_rates(backend)
    estimator.options.simulator.seed_simulator = 0
    if is_pec or zne.get("amplifier") == "pea":
        layers = estimator.find_unique_layers([(circuit, observable, points)])
        models = [(layer, layer_model(circuit, layer, rates)) for layer in layers]
        estimator.options.resilience.layer_noise_model = models
        # Local mode would otherwise add the model's noise to the backend's.
        estimator.options.simulator.layer_noise_model = []
    each, factors = SHOTS_PER_TWIRL, len(zne.get("noise_factors", [1]))
    if zne:
        estimator.options.resilience.zne.extrapolator = EXTRAPOLATORS
        estimator.options.resilience.zne.extrapolated_noise_factors = [0]
    if is_pec:
        each, factors = SHOTS_PER_PEC_TWIRL, overhead(circuit, rates)
    runs = len(points) * count_bases(observable) * factors + 1
    estimator.options.twirling.num_randomizations = max(round(budget / runs / each), 1)
    estimator.options.twirling.shots_per_randomization = each
    with logged() as records:
        data = run(estimator, circuit, observable, points).data
    (shots,) = (record.args[-1] for record in records if "total shots" in str(record.msg))
    values = {"default": data.evs}
    if zne:
        # Runtime chooses a fit for each term, and also reports each fit for all terms.
        fits = {"fit by term": data.evs}
        fits |= zip(EXTRAPOLATORS, data.evs_extrapolated[..., 0].T, strict=True)
        values = {f"factors {zne['noise_factors']}, {name}": own for name, own in fits.items()}
    return {name: own + constant for name, own in values.items()}, int(shots)


def gate_rates(backend):
    """The Pauli-Lindblad rates of each twirled cx and sx: what perfect learning would find."""
    rates = {}
    for name, qubits, error in basic_device_gate_errors(target=backend.target):
        if name in ("cx", "sx"):
            paulis = pauli_basis(len(qubits))[1:]
            clashes = np.array([paulis.anticommutes(pauli) for pauli in paulis], dtype=float)
            fidelities = np.diag(PTM(error.to_quantumchannel()).data.real)[1:]
            rates[tuple(qubits)] = np.linalg.solve(clashes, -np.log(fidelities) / 2).clip(0)
    return rates


def layer_model(circuit, layer, rates):
    """The noise of a layer's cx gates, and of the two sx that dress each of its qubits."""
    qubits = [circuit.find_bit(qubit).index for qubit in layer.qubits]
    gates = [(qubits[a], qubits[b]) for a, b in pairs(layer.operation.body)]
    terms = []
    for gate in gates + 2 * [(qubit,) for qubit in qubits]:
        places = [sorted(qubits).index(qubit) for qubit in reversed(gate)]
        labels = pauli_basis(len(gate))[1:].to_labels()
        terms += [(label, places, rate) for label, rate in zip(labels, rates[gate], strict=True)]
    return PauliLindbladMap.from_sparse_list(terms, len(qubits)).simplify()


def overhead(circuit, rates):
    """About γ², by which PEC multiplies the twirls that it is asked for."""
    gates = pairs(circuit)
    layers = circuit.depth(lambda step: step.name == "cx")
    dressing = sum(rates[qubit,].sum() for qubit in set().union(*gates))
    return math.exp(4 * (sum(rates[gate].sum() for gate in gates) + 2 * layers * dressing))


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
