"""Spectral error mitigation and noise diagnostics for any Qiskit estimator."""

from qiskit_spectral._errors import SpectralError, SpectralWarning
from qiskit_spectral.analysis._support import FrequencySupportAnalysis, frequency_support
from qiskit_spectral.diagnostics._report import NoiseReport, noise_report
from qiskit_spectral.estimators._cdr import CliffordDataRegression
from qiskit_spectral.estimators._spectral import SpectralEstimator
from qiskit_spectral.fourier._spectrum import Spectrum
from qiskit_spectral.fourier._support import Support
from qiskit_spectral.paper._preset import PaperPreset
from qiskit_spectral.results._landscape import Landscape

__version__ = "0.1.0"

__all__ = [
    "CliffordDataRegression",
    "FrequencySupportAnalysis",
    "Landscape",
    "NoiseReport",
    "PaperPreset",
    "SpectralError",
    "SpectralEstimator",
    "SpectralWarning",
    "Spectrum",
    "Support",
    "frequency_support",
    "noise_report",
]
