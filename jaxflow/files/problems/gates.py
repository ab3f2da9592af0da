"""The standard gates, by name. Of a controlled gate, the first qubits control the last."""

import numpy as np
from jaxtyping import Complex

Unitary = Complex[np.ndarray, "n n"]


def _within(block: Unitary, n: int, first: int) -> Unitary:
    """The identity on n states, with `block` on those from `first` on."""
    matrix, places = np.eye(n, dtype=complex), slice(first, first + len(block))
    matrix[places, places] = block
    return matrix


_X, _Y, _Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_SX = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2

GATES: dict[str, Unitary] = {
    "I": np.eye(2),
    "X": _X,
    "Y": _Y,
    "Z": _Z,
    "H": (_X + _Z) / np.sqrt(2),
    "S": np.diag([1, 1j]),
    "T": np.diag([1, np.sqrt(1j)]),
    "SX": _SX,
    **dict.fromkeys(["CNOT", "CX"], _within(_X, 4, 2)),
    "CY": _within(_Y, 4, 2),
    "CZ": _within(_Z, 4, 2),
    "SWAP": _within(_X, 4, 1),
    "sqrtSWAP": _within(_SX, 4, 1),
    "iSWAP": _within(1j * _X, 4, 1),
    "sqrtiSWAP": _within((np.eye(2) + 1j * _X) / np.sqrt(2), 4, 1),
    **dict.fromkeys(["Toffoli", "CCX"], _within(_X, 8, 6)),
    "CCZ": _within(_Z, 8, 6),
    **dict.fromkeys(["Fredkin", "CSWAP"], _within(_X, 8, 5)),
}
NAMES = (*GATES, "QFT")


def fourier(n: int) -> Unitary:
    """exp(2πi jk/n)/√n."""
    return np.fft.ifft(np.eye(n), norm="ortho")
