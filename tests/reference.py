"""An independent model in NumPy float64, built from dense matrices and the conventions."""

import numpy as np


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def vec(grid):
    return np.swapaxes(np.asarray(grid), -1, -2).reshape(*np.shape(grid)[:-2], -1)


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def walsh(size):
    """Sequency order, from the bit-reversed Gray code of each row's number."""
    bits = size.bit_length() - 1
    rows = [int(f"{k ^ k >> 1:0{bits}b}"[::-1], 2) for k in range(size)]
    signs = [[(-1) ** (row & j).bit_count() for j in range(size)] for row in rows]
    return np.array(signs) / np.sqrt(size)


def chirp_rates(frame, size):
    waveform = frame.waveform
    if not isinstance(waveform, str):
        return waveform.c1, waveform.c2
    bins = 1 + (frame.num_symbols // 2 if frame.guard in ("rcp", "rzp") else 0)
    return {
        "afdm": ((2 * bins + 1) / (2 * size), 1 / (np.pi * size**2)),
        "ocdm": (-1 / (2 * size), -1 / (2 * size)),
    }.get(waveform, (0, 0))


def modem(frame):
    """The matrices from a vectorised grid to the sent samples, and from samples to a grid."""
    m, n = frame.shape
    guard = frame.guard_length
    length, count = (m, n) if frame.guard in ("cp", "zp") else (m * n, 1)
    size = length - guard * (frame.guard == "zp")
    c1, c2 = chirp_rates(frame, size)
    if frame.waveform == "otfs":
        analysis = np.kron(np.fft.fft(np.eye(n), norm="ortho"), np.eye(m))
    elif frame.waveform == "otsm":
        analysis = np.kron(walsh(n), np.eye(m))
    else:
        k, q = np.ogrid[:size, :size]
        block = np.eye(length, dtype=complex)
        cycles = c2 * k**2 + k * q / size + c1 * q**2
        block[:size, :size] = np.exp(-2j * np.pi * cycles) / np.sqrt(size)
        analysis = np.kron(np.eye(count), block)

    eye = np.eye(length)
    if frame.guard in ("cp", "rcp"):
        before = np.arange(-guard, 0)[:, None]
        phases = np.exp(-2j * np.pi * c1 * (length**2 + 2 * length * before))
        add = np.vstack([phases * eye[length - guard :], eye])
        drop = np.eye(length, length + guard, guard)
    elif frame.guard == "zp":
        add = np.diag(1.0 * (np.arange(m) < size))
        drop = eye
    else:
        add = np.eye(length + guard, length)
        drop = np.hstack([eye, eye[:, :guard]])
    send = np.kron(np.eye(count), add) @ analysis.conj().T
    return send, analysis @ np.kron(np.eye(count), drop)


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
