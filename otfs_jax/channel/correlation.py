"""How alike the antennas fade: the Kronecker model, with 3GPP's levels.

E[h[r, s] · conj(h[r′, s′])] = receive[r, r′] · send[s, s′]
"""

from typing import Any

import numpy as np
from jaxtyping import Complex

from otfs_jax.core.checks import one_of
from otfs_jax.core.errors import InputError

# TS 38.101-4, annex B.2.3: the correlation of the two outermost antennas at the terminal
# and at the base station. It describes the downlink, so the terminal receives.
LEVELS = {
    "low": (0.0, 0.0),
    "medium": (0.9, 0.3),
    "medium-a": (0.3874, 0.3),
    "high": (0.9, 0.9),
}
_ROUNDED = 1e-3  # Matrices are copied from tables with four digits.

Matrix = tuple[tuple[complex, ...], ...]
Correlation = str | tuple[Matrix, Matrix]
"""A level's name, or the receive and transmit matrices in a form that hashes."""


def checked_correlation(correlation: Any, antennas: tuple[int, int]) -> Correlation:
    """A level or a pair of matrices for (R, S) antennas, or an error."""
    if isinstance(correlation, str):
        level = correlation.lower().replace("_", "-").replace(" ", "-")
        one_of("correlation", level, LEVELS)
        return level
    is_pair = isinstance(correlation, tuple | list) or np.ndim(correlation) == 3
    if not is_pair or len(correlation) != 2:
        raise InputError(
            f"correlation is {correlation!r}. Give one of {', '.join(LEVELS)}, or two "
            "matrices: (receive, send)."
        )
    receive, send = map(_checked_matrix, ("receive", "send"), correlation, antennas)
    return receive, send


def _checked_matrix(side: str, values: Any, size: int) -> Matrix:
    name = f"The {side} correlation"
    try:
        matrix = np.asarray(values, complex)
    except ValueError:  # Text, or rows of unequal length.
        raise InputError(f"{name} is {values!r}. Give a square matrix.") from None
    if matrix.shape != (size, size):
        raise InputError(
            f"{name} has shape {matrix.shape}, but there are {size} {side} antennas. Give "
            "two square matrices: (receive, send)."
        )
    if not np.allclose(matrix.diagonal(), 1, atol=_ROUNDED):
        raise InputError(
            f"{name} has the diagonal {np.real(np.diag(matrix))}. Give ones, since each pair "
            "has unit power, and scale the drawn taps for unequal antennas."
        )
    if not np.allclose(matrix, matrix.conj().T, atol=_ROUNDED):
        raise InputError(
            f"{name} is not Hermitian: {matrix.tolist()}. Give conjugates across the diagonal."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDED:
        raise InputError(
            f"{name} has the eigenvalue {least:.3g}, so no antennas can have it. Give a "
            "positive semidefinite matrix."
        )
    return tuple(map(tuple, matrix.tolist()))


def correlation_matrices(
    correlation: Correlation, antennas: tuple[int, int]
) -> list[Complex[np.ndarray, "_ _"]]:
    """The matrix of each end. For a level a, entry [i, j] is a^((i − j)/(n − 1))²."""
    if not isinstance(correlation, str):
        return [np.array(matrix) for matrix in correlation]
    spans = [np.linspace(0, 1, size) for size in antennas]
    return [
        (outermost ** np.subtract.outer(span, span) ** 2).astype(complex)
        for outermost, span in zip(LEVELS[correlation], spans, strict=True)
    ]


def square_root(matrix: Complex[np.ndarray, "A A"]) -> Complex[np.ndarray, "A A"]:
    """The Hermitian root, which gives independent gains this correlation. It may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.conj().T


def phase_root(matrix: Complex[np.ndarray, "A A"]) -> Complex[np.ndarray, "A A"]:
    """The root that gives independent gains this correlation in their phases alone.

    The phases of Gaussian gains with the correlation ρ have (π/4)·ρ·₂F₁(½, ½; 2; |ρ|²),
    which is inverted here. Where that asks for more than gains can have, the result is near.
    """
    from scipy.special import hyp2f1

    gains = np.sin(np.linspace(0, np.pi / 2, 1000))
    phases = np.pi / 4 * gains * hyp2f1(0.5, 0.5, 2, gains**2)
    sizes = np.interp(np.abs(matrix), phases, gains)
    return square_root(sizes * np.exp(1j * np.angle(matrix)))
