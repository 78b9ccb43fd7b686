"""A gradient and optimisers for qiskit-algorithms."""

from qiskit_spectral.algorithms._blocks import BlockOptimizer
from qiskit_spectral.algorithms._gradient import LandscapeGradient
from qiskit_spectral.algorithms._optimizer import SpectralOptimizer

__all__ = ["BlockOptimizer", "LandscapeGradient", "SpectralOptimizer"]
