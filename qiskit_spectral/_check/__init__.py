"""``python -m qiskit_spectral check``: a few problems with known answers, on the user's device."""
