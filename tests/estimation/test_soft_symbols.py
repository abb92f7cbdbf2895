from dataclasses import replace

import jax
import numpy as np
import pytest

import otfs_jax as oj
from otfs_jax.channel.noise import complex_normal
from otfs_jax.channel.taps import time_blocks
from otfs_jax.estimation.fourier_basis import fourier_blocks, fourier_channel
from otfs_jax.estimation.jakes_basis import doppler_basis, shapes_in_symbol
from otfs_jax.estimation.soft_symbols import correlate_symbols, echo_energies
from otfs_jax.waveform.modem import to_blocks

FRAMES = [
    oj.Frame(8, 4, 3),
    oj.Frame(8, 4, 8),
    oj.Frame(8, 4, 3, "zp"),
    oj.Frame(8, 4, 11, "rcp"),
    oj.Frame(8, 4, 3, "rzp"),
]


def noise(seed, *shape):
    return complex_normal(jax.random.key(seed), shape, np.complex64)


CHIRPED = [oj.Frame(8, 4, 3, g, waveform=oj.AFDM(0.0937, 0.01)) for g in ("cp", "rcp")]


@pytest.mark.parametrize("frame", FRAMES + CHIRPED)
def test_correlations_and_energies_are_those_of_the_echoes_really_received(frame):
    taps = frame.guard_length + 1
    grid = noise(0, 8, 4) * frame.sent_rows[:, None]
    values = noise(1, 2, 4, 8)

    def echo(delay):
        channel = oj.Channel(np.ones((1, frame.num_samples)), [delay])
        samples = oj.apply_channel(channel, oj.modulate(grid, frame))
        y = oj.demodulate(samples, replace(frame, waveform="otfs"))
        return np.fft.ifft(y, norm="ortho").T

    echoes = np.array([echo(delay) for delay in range(taps)])
    sent = to_blocks(grid, frame)
    expected = np.einsum("jnm,pnm->jpn", values, echoes.conj())
    np.testing.assert_allclose(
        correlate_symbols(sent, values, taps, frame), expected, atol=1e-4
    )
    np.testing.assert_allclose(
        echo_energies(sent.reshape(4, 8), taps), np.mean(abs(echoes) ** 2, 1), atol=1e-4
    )


@pytest.mark.parametrize("frame", FRAMES)
def test_the_fourier_blocks_are_those_of_their_channel(frame):
    weights = noise(0, 2, 3, 4, 12)
    expected = time_blocks(fourier_channel(weights, frame), frame)
    np.testing.assert_allclose(
        fourier_blocks(weights, frame).to_dense(), expected.to_dense(), atol=1e-5
    )


@pytest.mark.parametrize("max_doppler", [0.0, 1e3, 7e3])
def test_a_few_shapes_in_a_symbol_give_the_basis(max_doppler):
    basis, _ = doppler_basis(oj.Frame(), max_doppler)
    shapes, shares = shapes_in_symbol(oj.Frame(), max_doppler)
    built = np.einsum("jnk,jm->knm", shares.reshape(len(shapes), 32, -1), shapes)
    miss = built - basis.reshape(-1, 32, 85)[..., 21:]
    assert len(shapes) <= 4 and np.mean(miss**2) < 1e-3
