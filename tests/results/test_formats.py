"""Stored formats. The files in ``samples`` were written by a release, and are never rewritten."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

from benchmarks.problems import RING, qaoa
from qiskit_spectral import Landscape, SpectralError, SpectralEstimator
from qiskit_spectral.execution._requests import Request
from qiskit_spectral.execution._store import Store
from tests.helpers import noisy, rotation, run

SAMPLES = Path(__file__).parents[1] / "samples"
LANDSCAPE = SAMPLES / "landscape_v1.npz"


@pytest.mark.parametrize("options", [{"domain": (0, 1), "noise_scale": 3}, {"preset": "paper"}])
def test_a_saved_landscape_comes_back_whole(tmp_path, options):
    saved = SpectralEstimator(noisy(), seed=0, **options).landscape(*qaoa(RING))
    saved.save(tmp_path / "any name")
    loaded = Landscape.load(tmp_path / "any name")
    # Equal arrays may lie differently in memory, and then sum to another last bit.
    assert loaded([0.3, 0.4]) == pytest.approx(saved([0.3, 0.4]), rel=1e-12)
    assert loaded.stds([0.3, 0.4]) == pytest.approx(saved.stds([0.3, 0.4]), rel=1e-12)
    assert_equal(loaded.raw_spectrum.coefficients, saved.raw_spectrum.coefficients)
    for name in ("parameter_names", "domain", "terms", "measurements", "training", "metadata"):
        assert_equal(getattr(loaded, name), getattr(saved, name))
    assert [path.name for path in tmp_path.iterdir()] == ["any name"]


def test_a_version_1_landscape_keeps_its_error_bars_when_saved_again(tmp_path):
    with np.load(LANDSCAPE) as file:
        bias = json.loads(file["header"].tobytes())["metadata"]["bias"]
        values = (np.exp(1j * file["frequencies"][:, 0]) @ file["coefficients"]).real
    expected = np.sqrt(np.mean((values[1:-1] - values[0]) ** 2) + bias**2)
    Landscape.load(LANDSCAPE).save(tmp_path / "again")
    for path in (LANDSCAPE, tmp_path / "again"):
        assert Landscape.load(path).stds([1]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("version", [1, 2])
def test_a_landscape_of_each_version_opens(version):
    landscape = Landscape.load(SAMPLES / f"landscape_v{version}.npz")
    assert_allclose(landscape([0, 1, 2]), 0.5 + np.cos([0, 1, 2]), atol=0.03)
    assert 0 < landscape.stds([1]) < 0.02
    assert (landscape.parameter_names, landscape.terms) == (("t",), {"ZI": 1})
    assert [own.noise_scale for own in landscape.measurements] == [1, 3]
    assert 0.8 < landscape.training["ZI"].slope < 1


def test_a_version_1_store_still_saves_its_shots(tmp_path):
    store = shutil.copytree(SAMPLES / "store_v1", tmp_path / "store")
    options = {"store": store, "device_name": "sample", "max_age": None, "noise_scale": 1}
    result = run(SpectralEstimator(device := noisy(), **options), rotation(), "ZI", [1])
    assert not device.jobs
    assert result.data.evs == pytest.approx(np.cos(1), abs=0.02)


def test_a_version_2_record_and_a_version_1_job_open(tmp_path):
    store = Store(shutil.copytree(SAMPLES / "store_v2", tmp_path / "store"))
    request = Request("sample", rotation(), ("ZI",), np.array([[0.0], [1], [2]]), 0.1)
    (piece,), (ticket,) = store.pieces("device", request), store.tickets()
    assert_equal(piece, ([0, 2], [[0.98], [-0.4]], 100, 1_800_000_000))
    assert_equal(ticket.parts, [(request.key, [1])])
    assert (ticket.ids, ticket.precision, ticket.earlier) == (["an-id"], 0.1, ["a-pilot"])


def test_a_version_1_calibration_opens(tmp_path):
    store = Store(shutil.copytree(SAMPLES / "store_calibration_v1", tmp_path / "store"))
    expected = {("cz", (0, 1)): 0.003, ("measure", (1,)): 0.02}
    assert store.calibration("device", "circuit") == expected
    assert store.calibration("device", "another circuit") is None


def test_a_damaged_job_file_is_named(tmp_path):
    store = shutil.copytree(SAMPLES / "store_v2", tmp_path / "store")
    (store / "job.sample.npz").write_bytes(b"PK")
    with pytest.raises(SpectralError, match=r"job\.sample\.npz is truncated"):
        run(SpectralEstimator(noisy(), store=store, device_name="a"), rotation(), "ZI", [1])


def rewritten(path, **changes):
    arrays = dict(np.load(LANDSCAPE))
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), "u1")
    np.savez(path, **(arrays | changes))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(pickle.dumps({})), "not a qiskit-spectral landscape"),
        (lambda path: np.savez(path, a=[1]), "not a qiskit-spectral landscape"),
        (lambda path: shutil.copy(SAMPLES / "store_v1/store.npz", path), "not a qiskit-spectral"),
        (lambda path: rewritten(path, header={"version": 3}), "version 3, newer"),
        (lambda path: rewritten(path, header={"terms": 3}), "damaged"),
        (lambda path: rewritten(path, frequencies=np.zeros((1, 1))), "damaged"),
        (lambda path: rewritten(path, frequencies=np.array([{}])), "damaged.*pickle"),
    ],
)
def test_a_foreign_newer_or_damaged_file_names_the_cause(tmp_path, write, cause):
    write(tmp_path / "file.npz")
    with pytest.raises(SpectralError, match=cause):
        Landscape.load(tmp_path / "file.npz")


@given(st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, share):
    content = LANDSCAPE.read_bytes()
    (tmp_path / "cut").write_bytes(content[: int(share * len(content))])
    with pytest.raises(SpectralError, match="truncated"):
        Landscape.load(tmp_path / "cut")
