import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import StatevectorEstimator

from benchmarks.devices import Noise
from benchmarks.problems import RING, ising, qaoa, two_qubit_ucc, two_ry
from qiskit_spectral import SpectralError, SpectralEstimator, Spectrum, noise_report
from tests.helpers import noisy

NOISES = {
    "depolarising": Noise(depolarising=0.03),
    "pauli": Noise(readout=(0.04, 0.04)),
    "coherent": Noise(coherent=0.1),
    "non-unital": Noise(relaxation=0.05),
    "angle-dependent": Noise(wobble=0.1),
}


def diagnose(noise, problem, seed=0, **options):
    return SpectralEstimator(noisy(seed, noise), seed=seed).diagnose(*problem, **options)


@pytest.mark.parametrize("kind", NOISES)
def test_purity_lets_the_reading_name_each_kind_first(kind):
    assert diagnose(NOISES[kind], two_qubit_ucc(), fidelity=True).kinds[0] == kind


def test_the_reading_says_what_it_cannot_tell_apart():
    report = diagnose(NOISES["pauli"], two_ry())
    assert report.kinds == ("depolarising", "pauli", "non-unital")
    assert "cannot tell" in report.reading


def test_pauli_noise_that_undoes_a_cancellation_is_not_read_as_non_unital():
    axis = 2 * np.pi * np.arange(5) / 5
    cosines, sines = np.outer(np.cos(axis), np.cos(axis)), np.outer(np.sin(axis), np.sin(axis))
    report = noise_report(Spectrum.from_grid(0.9 * cosines - 0.7 * sines, shots=4096), [(1, 1)])
    assert report.kinds == ("pauli", "depolarising", "coherent")


def test_shot_noise_alone_is_rarely_read_as_noise_and_explains_the_power():
    reports = [diagnose(Noise(), two_ry(1), seed) for seed in range(40)]
    assert sum(bool(report.kinds) for report in reports) <= 2
    assert sum(len(report.significant) > 0 for report in reports) <= 4
    powers = [report.noise_power for report in reports]
    explained = np.mean([report.shot_noise_power for report in reports])
    assert np.mean(powers) == pytest.approx(explained, rel=0.15)
    signals = [report.signal_power for report in reports]
    assert reports[0].stds["signal_power"] == pytest.approx(np.std(signals), rel=0.4)


@pytest.mark.parametrize("width", [2, 5])
def test_fidelity_and_purity_match_a_density_matrix_average(width):
    from qiskit.quantum_info import DensityMatrix, Statevector, state_fidelity
    from qiskit_aer.noise import depolarizing_error

    circuit, (a, b) = QuantumCircuit(width), ParameterVector("θ", 2)
    circuit.ry(a, 0)
    circuit.rx(b, 1)
    for qubit in range(1, width):
        circuit.cx(qubit - 1, qubit)
    channel, figures = depolarizing_error(0.1, 2).to_quantumchannel(), []
    for point in 2 * np.pi * np.indices((3, 3)).reshape(2, -1).T / 3:
        bound, state = circuit.assign_parameters(point), DensityMatrix.from_label("0" * width)
        for step in bound.data:
            qubits = [bound.find_bit(qubit).index for qubit in step.qubits]
            state = state.evolve(step.operation, qubits)
            state = state.evolve(channel, qubits) if step.name == "cx" else state
        figures.append((state_fidelity(state, Statevector(bound)), state.purity().real))
    report = diagnose(Noise(depolarising=0.1), (circuit, "Z" * width), fidelity=True, precision=0.1)
    for name, expected in zip(("fidelity", "purity"), np.mean(figures, axis=0), strict=True):
        assert getattr(report, name) == pytest.approx(expected, abs=3 * report.stds[name])
        assert report.stds[name] < 0.05


@pytest.mark.parametrize(("kind", "holds"), [("depolarising", True), ("coherent", False)])
def test_the_folding_check(kind, holds):
    report = diagnose(NOISES[kind], two_ry(2), noise_scales=(3, 5), precision=0.003)
    assert report.folding.holds is holds
    if holds:
        assert report.folding.rates == pytest.approx(-4 * np.log(0.97), rel=0.05)
        assert report.folding.extrapolated == pytest.approx(report.folding.ideal, abs=0.003)


def test_a_large_ansatz_is_sliced():
    report = diagnose(NOISES["depolarising"], ising(3, 2))
    assert len(report.fixed) + len(report.spectrum.parameter_names) == 18
    assert "slice" in repr(report)
    assert "depolarising" in report.kinds


def test_a_diagnosis_keeps_to_the_budget():
    report = SpectralEstimator(device := noisy(), 100_000).diagnose(*qaoa(RING))
    assert 90_000 < report.shots == device.shots <= 100_000


def test_a_noiseless_estimator_shows_no_noise():
    report = SpectralEstimator(StatevectorEstimator()).diagnose(*two_qubit_ucc())
    assert report.kinds == ()
    assert report.noise_power < 1e-20


def test_scattered_points_give_a_report():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 2 * np.pi, 200)
    values = np.cos(points) + 0.1 * np.sin(3 * points) + rng.normal(0, 0.02, 200)
    report = noise_report(Spectrum.fit(points, values, range(5)), [1])
    assert report.kinds == ("angle-dependent",)
    assert sorted(report.significant.ravel()) == [-3, 3]
    assert report.noise_beyond == pytest.approx(0.005, abs=3 * report.stds["noise_beyond"])


def test_nothing_to_diagnose_is_refused():
    with pytest.raises(SpectralError, match="free parameter"):
        diagnose(Noise(), (QuantumCircuit(1), "Z"))
