"""Tiles on the stand-in for IBM's service."""

import pytest
from qiskit import transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Batch, EstimatorV2

from qiskit_spectral import SpectralError, SpectralEstimator
from tests.devices.conftest import MANILA
from tests.devices.test_ibm import ROUTES, SMALL, is_right
from tests.helpers import rotation, run

pytestmark = pytest.mark.filterwarnings("ignore:Mitigation is not expected")
# At the end of the chip, which leaves room for a second tile.
ISA = transpile(rotation(), MANILA, initial_layout=[0, 1], optimization_level=1)
PUB = ISA, SparsePauliOp("ZI").apply_layout(ISA.layout), [0.5]


def leave_in_flight(estimator, service, pub):
    """Submit a call and lose it, so that nothing but the store outlives it, as after a kill."""
    service.outage = ConnectionError("the line went down")
    with pytest.raises(SpectralError, match="the line went down"):
        run(estimator, *pub)
    service.outage = None


def test_only_a_real_machine_that_is_reached_directly_is_tiled_unasked(service):
    estimators = {name: build(service.backend(), **SMALL) for name, build in ROUTES.items()}
    estimators["batch"] = SpectralEstimator.from_backend(Batch(service.backend()), **SMALL)
    estimators["local mode"] = SpectralEstimator(EstimatorV2(MANILA), **SMALL)
    tiles = {name: estimator.plan([PUB])[0].tiles for name, estimator in estimators.items()}
    assert tiles == {"from_backend": 2, "plain": 2, "batch": 2, "wrapped": 1, "local mode": 1}


@pytest.mark.parametrize("route", ROUTES)
def test_a_tiled_job_in_flight_is_collected_by_the_next_process(route, service, tmp_path):
    def connect():
        return ROUTES[route](service.backend(), store=tmp_path, tiles=2, **SMALL)

    leave_in_flight(connect(), service, PUB)
    result = run(connect(), *PUB)
    assert is_right(result)
    assert (result.metadata["tiles"], result.metadata["shots"], len(service.jobs)) == (2, 0, 1)
    assert service.shots <= 4000
