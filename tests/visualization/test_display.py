"""Plots and tables."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter

from benchmarks.devices import Noise
from benchmarks.problems import RING, h2_uccsd, qaoa, two_ry
from qiskit_spectral import (
    CliffordDataRegression,
    SpectralError,
    SpectralEstimator,
    frequency_support,
)
from qiskit_spectral.visualization import (
    plot_landscape,
    plot_noise_power,
    plot_spectrum,
    plot_training,
)
from tests.helpers import noisy, rotation, run

HOSTILE = r"<b>$\oops$"


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("a plot called show"))
    yield
    pyplot.close("all")


def rendered(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def landscape_of(*problem):
    return SpectralEstimator(noisy(), 200_000, seed=0).landscape(*problem)


def test_curves_show_filtered_mitigated_and_ideal_values():
    landscape = landscape_of(rotation(), "ZI")
    (axes,) = rendered(plot_landscape(landscape, ideal=np.cos, path=[0.5, 2, 3])).axes
    lines = {line.get_label(): line.get_xydata().T for line in axes.lines}
    for label, function in [("filtered", landscape.raw_spectrum), ("mitigated", landscape)]:
        assert_allclose(lines[label][1], function(lines[label][0]))
    assert_allclose(lines["ideal"][1], np.cos(lines["ideal"][0]))
    assert lines["path"][0].tolist() == [0.5, 2, 3]


def test_maps_are_labelled_with_parameter_names():
    figure = rendered(plot_landscape(landscape_of(*qaoa(RING)), path=[[0, 1], [1, 2]]))
    assert [axes.get_title() for axes in figure.axes[:2]] == ["filtered", "mitigated"]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("β0", "γ0")


def test_three_parameters_need_a_slice():
    circuit, hamiltonian = h2_uccsd()
    landscape = SpectralEstimator(noisy(0, Noise())).landscape(circuit, hamiltonian[1:2])
    with pytest.raises(SpectralError, match="slice"):
        plot_landscape(landscape)
    assert rendered(plot_spectrum(landscape.spectrum)).axes[0].get_xticklabels()


def test_the_support_is_outlined():
    report = SpectralEstimator(noisy()).diagnose(*two_ry(1))
    discs, _, outlines = (
        rendered(plot_spectrum(report.spectrum, report.support)).axes[0].collections
    )
    assert_allclose(discs.get_array(), np.angle(report.spectrum.coefficients))
    assert len(outlines.get_paths()) == len(report.support) == 4


def test_training_panels_show_each_slope():
    landscape = landscape_of(*qaoa(RING))
    figure = rendered(plot_training(landscape))
    slopes = [np.polyfit(*axes.lines[1].get_xydata().T, 1)[0] for axes in figure.axes]
    assert_allclose(slopes, [own.slope for own in landscape.training.values()])


def test_training_panels_of_the_point_method_show_its_damping():
    estimator = CliffordDataRegression(noisy(0, Noise(depolarising=0.1)), 200_000, seed=0)
    result = run(estimator, rotation(), {"ZI": 0.1, "XX": 1}, [1])
    figure = rendered(plot_training(result))
    assert [axes.get_title() for axes in figure.axes] == ["X0 X1", "Z1"]
    slope = np.polyfit(*figure.axes[0].lines[1].get_xydata().T, 1)[0]
    assert slope == pytest.approx(0.9, abs=0.03)


def test_a_result_without_training_data_points_to_the_landscape():
    result = SpectralEstimator(noisy(), method="grid").run([(rotation(), "ZI", [1])]).result()
    with pytest.raises(TypeError, match=r"result\(\)\[0\]"):
        plot_training(result)
    with pytest.raises(SpectralError, match=r"estimator\.landscape"):
        plot_training(result[0])


@pytest.mark.parametrize("keys", [(0, 2), ("one", HOSTILE)])
def test_noise_power_has_error_bars(keys):
    reports = [SpectralEstimator(noisy()).diagnose(*two_ry(pairs)) for pairs in (0, 2)]
    figure, axes = pyplot.subplots()
    assert rendered(plot_noise_power(dict(zip(keys, reports, strict=True)), ax=axes)) is figure
    assert axes.containers[0].has_yerr
    assert list(axes.containers[0].lines[0].get_ydata()) == [own.noise_power for own in reports]


def test_a_users_text_stays_text():
    circuit = rotation(lambda t: Parameter(HOSTILE))
    estimator = SpectralEstimator(noisy())
    landscape = estimator.landscape(circuit, "ZI")
    for figure in (plot_landscape(landscape), plot_spectrum(landscape.spectrum)):
        assert r"\$\oops\$" in rendered(figure).axes[0].get_xlabel()
    for table in (landscape, landscape.spectrum, frequency_support(circuit, "ZI")):
        assert HOSTILE in repr(table)
        assert "&lt;b&gt;$" in table._repr_html_()


def test_plans_and_reports_print_as_tables():
    estimator = SpectralEstimator(noisy(), 50_000)
    plan, report = estimator.plan([(*two_ry(), [1, 2])]), estimator.diagnose(*two_ry())
    assert "at most 50,000 shots" in repr(plan)
    assert "<td>grid</td>" in plan._repr_html_()
    assert f"<td>{report.snr:.4g}</td>" in report._repr_html_()
