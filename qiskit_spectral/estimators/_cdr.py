"""The Clifford data regression estimator."""

from qiskit_spectral.estimators._base import MitigatingEstimator


class CliffordDataRegression(MitigatingEstimator):
    """Wraps an estimator, measures the requested points, and rescales each Pauli term.

    The first call on a circuit also runs Clifford training rows. Later calls reuse them, also for
    bound circuits that differ only in their angles. The arguments mean what they mean for
    :class:`SpectralEstimator`.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.primitives import StatevectorEstimator
    >>> bell = QuantumCircuit(2)
    >>> _ = bell.h(0), bell.cx(0, 1)
    >>> job = CliffordDataRegression(StatevectorEstimator()).run([(bell, ["XX", "YY", "XZ"])])
    >>> job.result()[0].data.evs.round(6).tolist()
    [1.0, -1.0, 0.0]
    """
