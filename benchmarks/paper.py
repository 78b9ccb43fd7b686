"""The paper's four experiments on simulations of its devices, at 8,192 shots a row.

Each entry is the cosine similarity and the Euclidean distance to the ideal spectrum. In brackets
are the paper's figures, which were measured on real hardware. Our default gets the same shots as
one of the paper's methods. QAOA is too wide for the rough device, and has Pauli noise.
"""

import tempfile
import warnings

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeLimaV2, FakeManilaV2

from benchmarks import problems
from benchmarks.common import header, row
from benchmarks.devices import WideDevice
from benchmarks.problems import PAPER_EDGES, qaoa, transpiled
from benchmarks.rough import RoughDevice
from qiskit_spectral import PaperPreset, SpectralEstimator

FILTERS = ("none", "band_pass", "threshold")
# From the paper's tables: raw, CDR, filter + CDR and threshold + CDR.
HARDWARE = {
    "H₂ ZIZI, manila": "0.824/0.448 0.823/0.319 0.835/0.316 0.841/0.314",
    "H₂ XXYY, manila": "0.664/0.539 0.665/0.462 0.675/0.461 0.672/0.462",
    "H₂ ZIZI, lima": "0.868/0.448 0.864/0.331 0.886/0.327 0.871/0.329",
    "H₂ XXYY, lima": "0.881/0.542 0.873/0.396 0.912/0.391 0.909/0.391",
    "QAOA p=1, guadalupe": "0.838/1.791 0.863/1.376 0.868/1.371 0.903/1.345",
    "QAOA p=2, guadalupe": "0.764/2.526 0.765/2.581 0.766/2.581 0.762/2.585",
    "QAOA p=1, 16 qubits, guadalupe": "0.789/3.854 0.827/3.229 0.833/3.225 0.878/3.199",
}


def experiments():
    """Each one's name, problem, backend, kind of device, and the paper's D and B."""
    yield "Two Ry, lima", problems.two_ry(4), FakeLimaV2(), RoughDevice, 1, 3
    yield "Two-qubit UCC, lima", problems.two_qubit_ucc(), FakeLimaV2(), RoughDevice, 1, 3
    circuit = problems.h2_uccsd()[0]
    # The doubles' eight rotations are each held at π/4.
    singles = circuit.assign_parameters({circuit.parameters[2]: np.pi})
    for name, backend in (("manila", FakeManilaV2()), ("lima", FakeLimaV2())):
        for label in ("ZIZI", "XXYY"):
            yield f"H₂ {label}, {name}", (singles, SparsePauliOp(label)), backend, RoughDevice, 2, 3
    for layers in (1, 2):
        problem = qaoa(PAPER_EDGES, layers, held_layers=layers - 1)
        yield f"QAOA p={layers}, guadalupe", problem, FakeGuadalupeV2(), WideDevice, 10, 10
    # The Möbius-Kantor graph, since the paper does not print its own.
    edges = [(q, (q + 1) % 16) for q in range(16)] + [(q, (q + 5) % 16) for q in range(0, 16, 2)]
    yield "QAOA p=1, 16 qubits, guadalupe", qaoa(edges), FakeGuadalupeV2(), WideDevice, 10, 10


def spectra(problem, device, kept, factor):
    """The three filters ask for the same rows, so a store lets them share one measurement.

    The device needs a name for that, since its attributes change as it drifts.
    """
    with tempfile.TemporaryDirectory() as store:
        landscapes = [
            SpectralEstimator(
                device,
                seed=0,
                store=store,
                device_name="one chip",
                preset=PaperPreset(kept_rotations=kept, filter=name, threshold_factor=factor),
            ).landscape(*problem, precision=8191.5**-0.5)
            for name in FILTERS
        ]
    ours = SpectralEstimator(device, landscapes[0].metadata["shots"], seed=0).landscape(*problem)
    return [landscapes[0].raw_spectrum, *(own.spectrum for own in (*landscapes, ours))]


def main():
    warnings.simplefilter("ignore")
    header("Experiment", "Raw", "CDR", "Filter + CDR", "Threshold + CDR", "Our default")
    for name, problem, backend, make_device, kept, factor in experiments():
        isa = transpiled(problem, backend)
        truth = SpectralEstimator(WideDevice()).landscape(*isa, precision=0).spectrum
        entries = [
            f"{own.cosine_similarity(truth):.3f}/{own.distance(truth):.3f}"
            for own in spectra(isa, make_device(backend, 0), kept, factor)
        ]
        for index, published in enumerate(HARDWARE.get(name, "").split()):
            entries[index] += f" ({published})"
        row(name, *entries)
