"""The map of a chip with its tiles."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from qiskit.primitives import DataBin, PubResult
from qiskit.transpiler import CouplingMap, Target
from qiskit_ibm_runtime.fake_provider import FakeBrisbane
from scipy.spatial.distance import pdist

from qiskit_spectral import SpectralError
from qiskit_spectral.visualization import plot_tiles
from qiskit_spectral.visualization._chip import qubit_positions

LINE = Target.from_configuration(["cz"], 9, CouplingMap.from_line(9))
TILES = {"tiles": 3, "tile_qubits": [[4, 3], [0, 1], [7, 8]], "tile_signals": [0.8, 0.0, 1.02]}


def result_with(metadata):
    return PubResult(DataBin(), metadata)


def test_each_qubit_has_the_signal_of_its_tile_and_the_first_tile_is_ringed():
    figure, axes = pyplot.subplots()
    assert plot_tiles(result_with(TILES), LINE, ax=axes) is figure
    figure.savefig(io.BytesIO(), dpi=30)
    pyplot.close(figure)
    drawn = {artist.get_label(): artist for artist in (*axes.collections, *axes.lines)}
    # On a line, a qubit's x is its index.
    signals = dict(zip(drawn["tiles"].get_offsets()[:, 0], drawn["tiles"].get_array(), strict=True))
    assert signals == {4: 0.8, 3: 0.8, 0: 0, 1: 0, 7: 1.02, 8: 1.02}
    assert drawn["own qubits"].get_offsets()[:, 0].tolist() == [4, 3]
    assert drawn["no signal"].get_xdata().tolist() == [0, 1]
    assert figure.axes[1].get_ylabel() == "signal kept"


def test_a_heavy_hex_chip_is_drawn_as_its_lattice():
    couplers = list(FakeBrisbane().coupling_map)
    places = qubit_positions(127, couplers)
    assert_allclose([np.abs(places[a] - places[b]).sum() for a, b in couplers], 1)
    assert pdist(places).min() == 1
    assert np.ptp(places, axis=0).tolist() == [14, 12]


@pytest.mark.parametrize(
    ("qubits", "couplers"),
    [
        (19, list(CouplingMap.from_heavy_hex(3))),
        (8, list(CouplingMap.from_ring(8))),
        (5, [(0, 1), (0, 2), (0, 3), (0, 4)]),
        (6, [(0, 1), (1, 2), (3, 4)]),
        (7, []),
    ],
)
def test_any_other_chip_has_short_couplers_and_its_qubits_apart(qubits, couplers):
    places = qubit_positions(qubits, couplers)
    assert all(np.linalg.norm(places[a] - places[b]) < 1.4 for a, b in couplers)
    assert pdist(places).min() > 0.75


@pytest.mark.parametrize(
    ("result", "chip", "kind", "advice"),
    [
        (result_with({"tiles": 1}), LINE, SpectralError, "tiles=2 or more"),
        ([result_with(TILES)], LINE, TypeError, r"result\(\)\[0\]"),
        (result_with(TILES), "fake_fez", TypeError, "backend or its Target"),
        (result_with(TILES), Target(num_qubits=5), SpectralError, "qubit 8, but this chip has 5"),
    ],
)
def test_what_cannot_be_drawn_is_explained(result, chip, kind, advice):
    with pytest.raises(kind, match=advice):
        plot_tiles(result, chip)
