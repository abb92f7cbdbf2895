"""An independent model in NumPy float64, built from dense matrices and the conventions."""

import numpy as np


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def vec(grid):
    return np.swapaxes(np.asarray(grid), -1, -2).reshape(*np.shape(grid)[:-2], -1)


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def modem(frame):
    """The matrices from a vectorised grid to the sent samples, and from samples to a grid."""
    (m, n), guard = frame.shape, frame.guard_length
    dft = np.kron(np.fft.fft(np.eye(n), norm="ortho"), np.eye(m))
    length, count = (m, n) if frame.guard in ("cp", "zp") else (m * n, 1)
    eye = np.eye(length)
    if frame.guard in ("cp", "rcp"):
        add, drop = (
            np.vstack([eye[length - guard :], eye]),
            np.eye(length, length + guard, guard),
        )
    elif frame.guard == "zp":
        add, drop = np.diag(1.0 * (np.arange(m) < m - guard)), eye
    else:
        add, drop = np.eye(length + guard, length), np.hstack([eye, eye[:, :guard]])
    return np.kron(np.eye(count), add) @ dft.conj().T, dft @ np.kron(
        np.eye(count), drop
    )


def propagation(taps, delays):
    taps = np.asarray(taps, complex)
    return sum(
        tap[:, None] * np.eye(len(tap), k=-d)
        for tap, d in zip(taps, delays, strict=True)
    )


def effective(taps, delays, frame):
    send, receive = modem(frame)
    return receive @ propagation(taps, delays) @ send


def ridge(matrix, y, noise_var, cells=None):
    """Regularised least squares by SVD, for the `cells` that are unknown."""
    cells = matrix.any(axis=0) if cells is None else cells
    u, s, vh = np.linalg.svd(matrix[:, cells], full_matrices=False)
    x = np.zeros(len(cells), complex)
    x[cells] = vh.conj().T @ (s / (s**2 + noise_var) * (u.conj().T @ vec(y)))
    return x


def condition(matrix):
    return np.linalg.cond(matrix[:, matrix.any(axis=0)])


def fading_taps(rng, frame, paths, doppler):
    """Three rays a tap, with shifts up to `doppler` subcarrier spacings."""
    shifts = rng.uniform(-doppler, doppler, (paths, 3, 1)) / frame.num_subcarriers
    rays = normal(rng, paths, 3, 1) * np.exp(
        2j * np.pi * shifts * np.arange(frame.num_samples)
    )
    return rays.sum(1) / np.sqrt(3 * paths)


def mimo_taps(rng, frame, antennas, paths, doppler=0.05, alike=0.0):
    """Taps [R, S, P, T], in which every pair has a share `alike` of its power in common."""
    pairs = fading_taps(rng, frame, (np.prod(antennas) + 1) * paths, doppler)
    pairs = pairs.reshape(-1, paths, frame.num_samples) * np.sqrt(np.prod(antennas) + 1)
    mixed = np.sqrt(alike) * pairs[:1] + np.sqrt(1 - alike) * pairs[1:]
    return mixed.reshape(*antennas, paths, -1)


def mimo_effective(taps, delays, frame):
    """From all senders' vectorised grids, one after another, to all receivers'."""
    return np.block([[effective(pair, delays, frame) for pair in row] for row in taps])


def unvec(vector, frame):
    """Grids [A, M, N] from such a vector."""
    return np.reshape(vector, (-1, *frame.shape[::-1])).swapaxes(-1, -2)


def mimo_ridge(matrix, y, noise_var, frame):
    return unvec(ridge(matrix, vec(y).reshape(-1, 1), noise_var), frame)
