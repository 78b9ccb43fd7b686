import pytest
import qiskit_ibm_runtime

from tests.check.service import Service


@pytest.fixture(autouse=True)
def service(monkeypatch, tmp_path):
    """In every test, so that none can reach the real service or the user's files."""
    stand_in = Service()
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: stand_in)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return stand_in
