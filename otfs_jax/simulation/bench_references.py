"""Dense receivers in NumPy, which the benchmark times and checks against.

Each takes one frame: its channel's `blocks`, `[N, R·M, S·M]`, and the received grids.
"""

import numpy as np
import scipy.linalg
import scipy.special


def _to_time(y: np.ndarray) -> np.ndarray:
    """`[N, R·M, 1]`: each block's samples, one antenna's after another's."""
    return np.fft.ifft(y, norm="ortho").reshape(-1, y.shape[-1]).T[..., None]


def _to_grids(columns: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.fft.fft(columns[..., 0].T, norm="ortho").reshape(like.shape)


def _shifted(gram: np.ndarray, shift: float) -> np.ndarray:
    return gram + shift * np.eye(gram.shape[-1], dtype=gram.dtype)


def solve_per_block(
    blocks: np.ndarray, y: np.ndarray, noise_var: float | None
) -> np.ndarray:
    """What existing OTFS code does. Building the blocks is not charged to it."""
    rhs = _to_time(y)
    if noise_var is not None:
        adjoint = blocks.conj().mT
        blocks, rhs = _shifted(adjoint @ blocks, noise_var), adjoint @ rhs
    with np.errstate(all="ignore"):  # LU can overflow on these blocks.
        return _to_grids(np.linalg.solve(blocks, rhs), y)


def solve_whole(matrix: np.ndarray, y: np.ndarray, noise_var: float) -> np.ndarray:
    """MMSE with the whole MN×MN `matrix`."""
    gram = matrix.conj().T @ matrix
    gram[np.diag_indices_from(gram)] += noise_var
    return scipy.linalg.solve(gram, matrix.conj().T @ y.T.ravel(), assume_a="pos")


def solve_by_qr(
    blocks: np.ndarray, y: np.ndarray, noise_var: float | None
) -> np.ndarray:
    """ZF or MMSE, without squaring the condition number."""
    ridge = np.sqrt(noise_var or 0) * np.eye(blocks.shape[-1])
    columns = []
    for block, rhs in zip(blocks, _to_time(y), strict=True):
        q, r = np.linalg.qr(np.concatenate([block, ridge]))
        columns.append(scipy.linalg.solve_triangular(r, q[: len(rhs)].conj().T @ rhs))
    return _to_grids(np.stack(columns), y)


def propagate(
    blocks: np.ndarray,
    y: np.ndarray,
    noise_var: float,
    points: np.ndarray,
    rounds: int,
    damping: float,
) -> np.ndarray:
    """The last estimate of expectation propagation, with one variance for the frame."""
    adjoint = blocks.conj().mT
    gram = adjoint @ blocks
    estimate, mean, var = y, np.zeros_like(y), 1.0
    for _ in range(rounds):
        inverse = np.linalg.inv(_shifted(gram, noise_var / var))
        # Taken from the product, since 1 less the share that is lost would cancel.
        recovered = float((inverse * gram.conj()).real.sum(-1).mean())
        lost = noise_var / var * float(np.diagonal(inverse, 0, 1, 2).real.mean())
        step = inverse @ (adjoint @ (_to_time(y) - blocks @ _to_time(mean)))
        estimate = mean + _to_grids(step, y) / recovered
        error_var = var * lost / recovered
        logits = -(np.abs(estimate[..., None] - points) ** 2) / error_var
        chances = scipy.special.softmax(logits, -1)
        soft = chances @ points
        spread = float((chances * np.abs(points - soft[..., None]) ** 2).sum(-1).mean())
        ratio = min(spread / error_var, 0.95)
        mean = mean + damping * ((soft - ratio * estimate) / (1 - ratio) - mean)
        var += damping * (spread / (1 - ratio) - var)
    return estimate


def mmse_gradient(
    blocks: np.ndarray, y: np.ndarray, noise_var: float
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the MMSE estimate's energy for y and the blocks, as JAX defines it."""
    adjoint = blocks.conj().mT
    gram = _shifted(adjoint @ blocks, noise_var)
    received = _to_time(y)
    x = np.linalg.solve(gram, adjoint @ received)
    pulled = np.linalg.solve(gram, 2 * x)
    for_y = blocks @ pulled
    for_blocks = (received - blocks @ x) @ pulled.conj().mT - for_y @ x.conj().mT
    return _to_grids(for_y, y).conj(), for_blocks.conj()
