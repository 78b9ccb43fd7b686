"""Clifford process modes: the channel of a Pauli rotation, split by frequency.

With U(φ) the channel of exp(-iφG/2), U(φ) = Σ_k exp(ikφ) C_k for k = -1, 0, 1, and each mode C_k
is a fixed combination of the three Clifford channels U(0), U(π/2) and U(π).
"""

CLIFFORD_WEIGHTS: dict[int, tuple[complex, complex, complex]] = {
    0: (1 / 2, 0, 1 / 2),
    1: ((1 + 1j) / 4, -1j / 2, (-1 + 1j) / 4),
    -1: ((1 - 1j) / 4, 1j / 2, (-1 - 1j) / 4),
}


def branch_amplitudes(mode: int) -> tuple[complex, complex]:
    """A mode's amplitudes for leaving a Pauli P that anticommutes with G, and for making it iGP.

    U(0) leaves such an operator, U(π) negates it, and U(π/2) turns it.
    """
    none, quarter, half = CLIFFORD_WEIGHTS[mode]
    return none - half, quarter
