"""On data that others measured or published. The expected figures come from a plain DFT."""

import json

import numpy as np
import pytest
from scipy.stats import spearmanr

from benchmarks.problems import molecule, two_qubit_ucc
from qiskit_spectral import SpectralEstimator, Spectrum, noise_report
from tests.helpers import exact, noisy, run

OFFSET = 2 * np.pi / 20
UCC, RY = [(1, 1)], [(1, 1), (1, -1)]


def measured(data, name, index=None, shots=None):
    content = json.loads((data / "hardware" / f"{name}.json").read_text())
    counts = content["counts"] if index is None else content["counts_by_identities"][index]
    if shots:
        draw = np.random.default_rng(0).multivariate_hypergeometric
        counts = [dict(zip(c, draw(list(c.values()), shots), strict=True)) for c in counts]
    return Spectrum.from_counts(np.reshape(counts, (5, 5)), content["observable"], OFFSET)


@pytest.mark.parametrize(
    ("name", "index", "row"),
    [
        ("ucc_quantinuum_h1_1", None, "0.4882-0.0019j 0.4768 2.639e-04 1.925e-04 1807.0"),
        ("ucc_ibmq_lima", None, "0.4628+0.0074j 0.4285 1.374e-03 2.868e-04 311.8"),
        ("ucc_ibmq_santiago", None, "0.4563-0.0160j 0.4170 1.505e-03 3.262e-04 277.0"),
        ("ry_ibmq_lima_identities", 0, "0.2049-0.0024j 0.1701 5.815e-03 4.359e-05 29.2"),
        ("ry_ibmq_lima_identities", 4, "0.1838+0.0364j 0.1372 1.035e-02 1.105e-03 13.3"),
        ("ry_ibmq_lima_identities", 9, "0.1534+0.0393j 0.1078 1.640e-02 3.614e-03 6.6"),
    ],
)
def test_the_papers_hardware_figures(data, name, index, row):
    spectrum = measured(data, name, index)
    r = noise_report(spectrum, UCC if index is None else RY)
    powers = f"{r.signal_power:.4f} {r.noise_power:.3e} {r.noise_beyond:.3e}"
    assert f"{spectrum[1, 1]:.4f} {powers} {r.snr:.1f}" == row


def test_noise_power_rises_with_the_run_of_cnots(data):
    spectra = [measured(data, "ry_ibmq_lima_identities", index) for index in range(10)]
    powers = [noise_report(spectrum, RY).noise_power for spectrum in spectra]
    assert spearmanr(powers, range(10)).statistic > 0.8


@pytest.mark.parametrize("shots", [None, 32])
def test_rounding_recovers_the_ideal_function_from_h1(data, shots):
    rounded = measured(data, "ucc_quantinuum_h1_1", shots=shots).round(*two_qubit_ucc())
    assert rounded.frequencies.tolist() == [[-1, -1], [1, 1]]
    assert rounded.coefficients.tolist() == [0.5, 0.5]


def test_a_fit_to_part_of_a_period_from_perth(data):
    values = np.load(data / "hardware/ibm_perth_maxcut6_p1.npz", allow_pickle=False)["ibm_H_ls"]
    axes = np.linspace(-1, 1, 50) * np.pi / 4, np.linspace(-1, 1, 100) * np.pi / 2
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    spectrum = Spectrum.fit(points, values, [(b, g) for b in (0, 4) for g in range(-3, 4)])
    assert np.std(values - spectrum(points)) == pytest.approx(0.063, abs=5e-4)


def test_a_molecule_of_52_terms(data):
    circuit, hamiltonian = molecule(data / "hamiltonians/H3+_STO-3G_SINGLET_JW.json")
    pub = (circuit, hamiltonian[:30], [0.1, -0.2, 0.3, 0.1])
    mitigated = run(SpectralEstimator(noisy(), 2_000_000, seed=0, method="point"), *pub).data.evs
    assert abs(mitigated - exact(*pub)) < abs(run(noisy(), *pub).data.evs - exact(*pub)) / 3
