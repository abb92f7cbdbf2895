"""Every waveform on every guard, against dense matrices built from its definition."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from reference import (
    fading_taps,
    mimo_effective,
    mimo_ridge,
    mimo_taps,
    modem,
    normal,
    relative_error,
    unvec,
    vec,
)

import otfs_jax as oj
from otfs_jax.channel.taps import time_blocks
from otfs_jax.equalization.solving import zf_noise_gains

DELAYS = (0, 1, 3)
CHIRPED = oj.AFDM(0.0937, 0.013)  # Its prefix is not cyclic.
WAVEFORMS = ["ofdm", "otsm", "afdm", "ocdm", CHIRPED]
FRAMES = [
    oj.Frame(12 + (guard == "zp"), 4, 3, guard, waveform=waveform)
    for waveform in WAVEFORMS
    for guard in ("cp", "rcp", "zp", "rzp")
    if waveform != "ofdm" or guard in ("cp", "zp")
]


def name(frame):
    return f"{frame.waveform}-{frame.guard}"


def some(*names):
    """`FRAMES`, of which all but the named ones are slow."""
    names = [each.replace("chirped", str(CHIRPED)) for each in names]
    assert set(names) <= set(map(name, FRAMES))
    return [
        pytest.param(f, id=name(f), marks=() if name(f) in names else pytest.mark.slow)
        for f in FRAMES
    ]


def case(frame, antennas=(1, 1)):
    rng = np.random.default_rng(3)
    taps = mimo_taps(rng, frame, antennas, 3, doppler=0.3)
    matrix = mimo_effective(taps, DELAYS, frame)
    return oj.MimoChannel(taps, DELAYS), matrix, normal(rng, antennas[0], *frame.shape)


@pytest.mark.parametrize("frame", FRAMES, ids=name)
@pytest.mark.exact
def test_the_modem_and_the_channel_follow_the_definition(frame):
    rng = np.random.default_rng(0)
    x = normal(rng, 2, *frame.shape)
    samples = normal(rng, 2, frame.num_samples)
    send, receive = modem(frame)
    channel, matrix, _ = case(frame)

    @jax.jit
    def all_three():
        dense = oj.dense_channel(channel, frame)
        return oj.modulate(x, frame), oj.demodulate(samples, frame), dense

    sent, grid, dense = all_three()
    assert relative_error(sent, vec(x) @ send.T) < 1e-6
    assert relative_error(vec(grid), samples @ receive.T) < 1e-6
    assert relative_error(dense, matrix) < 1e-6


def test_ocdm_is_the_discrete_fresnel_transform():
    frame = oj.Frame(8, 1, 0, waveform="ocdm")
    k, q = np.ogrid[:8, :8]
    fresnel = np.exp(1j * np.pi * (k - q) ** 2 / 8) / np.sqrt(8)
    assert relative_error(oj.demodulate(np.eye(8), frame)[..., 0], fresnel) < 1e-6


def test_afdm_moves_each_path_to_a_cell_of_its_own():
    frame = oj.Frame(32, 1, 3, waveform="afdm")
    delays, bins = np.mgrid[:4, -1:2].reshape(2, -1)
    rate = frame.sample_rate
    channel = oj.channel_from_paths(np.ones(12), delays / rate, bins * rate / 32, frame)
    column = np.abs(oj.dense_channel(channel, frame)[:, 0])
    np.testing.assert_allclose(np.sort(column), np.arange(32) >= 20, atol=1e-5)


@pytest.mark.parametrize("frame", some("chirped-cp", "ofdm-zp"))
@pytest.mark.exact
def test_zf_mmse_and_the_bound_match_dense_ones(frame):
    channel, matrix, y = case(frame)
    found = oj.mmse(y, channel, frame, 0.05)
    assert relative_error(found, mimo_ridge(matrix, y, 0.05, frame)) < 1e-4
    found = oj.zf(y, channel, frame)
    assert relative_error(found, mimo_ridge(matrix, y, 0, frame)) < 1e-3
    energies = np.maximum(np.sum(np.abs(matrix) ** 2, 0), 1e-9)
    matched = unvec(matrix.conj().T @ vec(y).ravel() / energies, frame)
    found = oj.matched_filter_bound(y, channel, frame, np.zeros(y.shape))
    assert relative_error(found, matched) < 1e-5


@pytest.mark.parametrize(
    "antennas", [(1, 1), pytest.param((2, 2), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("frame", some("chirped-cp", "ofdm-zp"))
def test_one_iteration_is_unbiased_where_cells_share_a_variance(frame, antennas):
    channel, matrix, y = case(frame, antennas)
    gram = matrix.conj().T @ matrix
    lost = unvec(np.diag(0.05 * np.linalg.inv(gram + 0.05 * np.eye(len(gram)))), frame)
    sent = int(frame.sent_rows.sum())
    lost = lost.real[:, :sent]
    is_spread = frame.waveform == "otsm" or frame.guard in ("rcp", "rzp")
    if frame.waveform != "ofdm":
        lost = lost.mean((1, 2) if is_spread else 1, keepdims=True)
    found = oj.detect(y, channel, frame, 0.05, oj.QAM(), 1)
    expected = mimo_ridge(matrix, y, 0.05, frame)[:, :sent] / (1 - lost)
    assert relative_error(found.symbols[:, :sent], expected) < 1e-3
    assert found.noise_var.shape == (y.shape[:1] if is_spread else y.shape)
    variance = (
        found.noise_var[:, None, None] if is_spread else found.noise_var[:, :sent]
    )
    np.testing.assert_allclose(variance * (1 - lost) / lost, 1, rtol=2e-3)


@pytest.mark.parametrize("rate", [0.004, 0.25])
def test_a_chirp_that_leaves_part_of_the_band_has_a_variance_for_each_cell(rate):
    frame = oj.Frame(12, 4, 3, waveform=oj.AFDM(rate, 0.1))
    channel, matrix, y = case(frame)
    lost = np.diag(
        0.05 * np.linalg.inv(matrix.conj().T @ matrix + 0.05 * np.eye(48))
    ).real
    found = oj.detect(y, channel, frame, 0.05, oj.QAM(), 1)
    np.testing.assert_allclose(vec(found.noise_var)[0], lost / (1 - lost), rtol=1e-3)

    one_block = replace(frame, guard="rcp", waveform=oj.AFDM(rate, 0))
    channel, _, y = case(one_block)
    with pytest.raises(ValueError, match="do not fill the band"):
        oj.detect(y, channel, one_block, 0.05, oj.QAM())


def test_zfs_noise_is_exact_where_many_taps_add_up():
    frame = oj.Frame(16, 2, 15, waveform="ofdm")
    gains = np.r_[2, np.ones(15)] / 4
    channel = oj.Channel(np.outer(gains, np.ones(frame.num_samples)), range(16))
    found = zf_noise_gains(time_blocks(channel, frame), frame)[0, :, 0]
    np.testing.assert_allclose(found, np.abs(np.fft.fft(gains)) ** -2, rtol=0.01)


def test_a_pilot_of_another_waveform_is_refused():
    frame = oj.Frame(12, 4, 3, waveform="ofdm")
    channel, _, y = case(frame)
    pilot = oj.NoPilot(replace(frame, waveform="otfs"))
    with pytest.raises(ValueError, match="The pilot is for"):
        oj.residual_noise_var(y, channel, frame, oj.QAM(), pilot=pilot)


@pytest.mark.parametrize(
    "waveform", ["ofdm", pytest.param("afdm", marks=pytest.mark.slow)]
)
def test_the_detectors_gradient_matches_a_finite_difference(waveform, x64):
    frame = oj.Frame(20, 2, 3, waveform=waveform)
    rng = np.random.default_rng(1)
    taps, direction = (fading_taps(rng, frame, 3, 0.2) for _ in range(2))
    y = normal(rng, *frame.shape)

    def loss(step):
        channel = oj.Channel(taps + step * direction, DELAYS)
        return jax.nn.softplus(
            oj.detect(y, channel, frame, 0.2 + step, oj.QAM(), 2).llrs
        ).sum()

    both = jax.jit(jax.value_and_grad(loss))
    difference = (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
    assert both(0.0)[1] == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize("guard", ["cp", "rzp"])
def test_a_key_gives_every_waveform_the_same_channel_and_noise(guard):
    frames = [oj.Frame(32, 4, 11, guard, waveform=w) for w in ("otfs", "otsm", CHIRPED)]
    first, *others = (oj.Link(frame).draw(jax.random.key(0)) for frame in frames)
    for frame, draw in zip(frames[1:], others, strict=True):
        np.testing.assert_array_equal(draw.channel.taps, first.channel.taps)
        samples = np.linalg.pinv(modem(frames[0])[1]) @ vec(first.noise)
        assert relative_error(vec(draw.noise), modem(frame)[1] @ samples) < 1e-5


def test_what_belongs_to_otfs_refuses_the_others_by_name():
    frame = oj.Frame(12, 4, 3, waveform="otsm")
    channel = oj.Channel(np.ones((1, frame.num_samples)), [0])
    y = np.ones(frame.shape)
    blocks = oj.effective_channel(channel, replace(frame, waveform="otfs"))
    for call in (
        lambda: oj.effective_channel(channel, frame),
        lambda: oj.zf_matrix(channel, frame),
        lambda: oj.mmse_matrix(channel, frame, 0.1),
        lambda: oj.zf(y, blocks, frame),
        lambda: oj.ideal_zf(y, channel, frame),
        lambda: oj.ideal_mmse(y, channel, frame, 0.1),
        lambda: oj.two_stage(y, channel, frame, 0.1, oj.QAM()),
        lambda: oj.message_passing(y, channel, frame, 0.1, oj.QAM()),
        lambda: oj.mrc(y, channel, frame, 0.1, oj.QAM()),
        lambda: oj.EmbeddedPilot(frame, 2),
        lambda: oj.simulate_ber(oj.Link(), ["otsm:lmmse"]),
    ):
        with pytest.raises(ValueError, match="is for OTFS, but .* 'otsm'. Use"):
            call()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oj.Frame(waveform="gfdm"), "'gfdm'. Choose one of: otfs, ofdm"),
        (lambda: oj.Frame(64, 12, waveform="otsm"), "is 12.*Use 8 or 16"),
        (lambda: oj.Frame(63, waveform="ocdm"), "even length.*63"),
        (lambda: oj.Frame(guard="rcp", waveform="ofdm"), "Use the guard 'cp' or 'zp'"),
        (lambda: oj.AFDM(np.nan, 0), "c1 is nan"),
        (lambda: oj.AFDM(0.1, np.inf), "c2 is inf"),
    ],
)
def test_a_waveform_that_does_not_fit_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
