"""A gradient, optimisers and a QAOA for qiskit-algorithms."""

from qiskit_spectral.algorithms._blocks import BlockOptimizer
from qiskit_spectral.algorithms._gradient import LandscapeGradient
from qiskit_spectral.algorithms._optimizer import SpectralOptimizer
from qiskit_spectral.algorithms._qaoa import SpectralQAOA

__all__ = ["BlockOptimizer", "LandscapeGradient", "SpectralOptimizer", "SpectralQAOA"]
