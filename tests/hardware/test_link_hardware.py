"""A frame's way through all of the hardware."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfs_jax as oj

KEY = jax.random.key(0)
FRAME = oj.Frame(16, 8, 5)
LINK = oj.Link(FRAME)
RANDOM = oj.Hardware(phase_noise=oj.PhaseNoise(2), impulses=oj.ImpulsiveNoise(0.1, 4))


def with_antennas(link):
    return replace(link, channel=oj.ChannelModel(receive_antennas=3, send_antennas=2))


@pytest.mark.parametrize(
    "link",
    [
        LINK,
        oj.Link(oj.Frame(16, 8, 5, "zp", waveform="ofdm")),
        oj.Link(oj.Frame(16, 8, 5, "rcp", waveform="otsm")),
        with_antennas(oj.Link(oj.Frame(16, 8, 5, "rzp"))),
        with_antennas(oj.Link(oj.Frame(16, 8, 5, waveform="afdm"))),
    ],
    ids=lambda link: f"{link.frame.guard}-{link.frame.waveform}",
)
def test_ideal_hardware_changes_nothing(link):
    draw, noise_var = link.draw(KEY, 2), [0.1, 0.5]
    found = link.receive(draw, noise_var, hardware=oj.Hardware())
    np.testing.assert_allclose(found, link.receive(draw, noise_var), atol=1e-5)


def test_the_parts_act_in_their_order():
    def amplifier(samples):
        return samples - 0.1 * jnp.roll(samples * abs(samples), 1)

    link = with_antennas(LINK)
    draw, pilot = link.draw(KEY), oj.SuperimposedPilot(FRAME, send_antennas=2)
    mixer, converter = oj.IQImbalance(1, 5), oj.Quantizer(2, 0.7)
    hardware = oj.Hardware(amplifier, iq_imbalance=mixer, converter=converter)
    sent = jax.vmap(amplifier)(oj.modulate(pilot.embed(draw.symbols), FRAME))
    heard = oj.apply_channel(draw.channel, sent) + 0.5 * oj.modulate(draw.noise, FRAME)
    expected = oj.demodulate(converter(mixer(heard)), FRAME)
    found = jax.jit(link.receive)(draw, 0.25, pilot, hardware=hardware)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_converter_sees_white_noise_on_a_frame_whose_tail_is_folded():
    link = oj.Link(oj.Frame(16, 8, 16, "rzp"))
    hardware = oj.Hardware(lambda s: 0 * s, converter=oj.Quantizer(1, 2.0))
    y = link.receive(link.draw(KEY, 64), 1.0, hardware=hardware)
    first = oj.modulate(y, link.frame)[:, :16]  # Each is the sum of two signs.
    assert np.mean(abs(first.real) < 0.1) == pytest.approx(0.5, abs=0.05)


def test_antennas_share_a_phase_that_each_frame_draws_anew():
    link = with_antennas(LINK)
    draw = link.draw(KEY, 2)
    hardware = oj.Hardware(phase_noise=oj.PhaseNoise(2))
    grids = link.receive(draw, 0.0, hardware=hardware), link.receive(draw, 0.0)
    turns = np.divide(*(np.asarray(oj.modulate(y, FRAME)) for y in grids))
    np.testing.assert_allclose(abs(turns), 1, atol=1e-3)
    np.testing.assert_allclose(turns[:, 0], turns[:, 2], atol=1e-3)
    assert abs(turns[0] - turns[1]).max() > 0.1


def test_a_key_gives_every_waveform_and_every_code_the_same_impulses():
    def impulses(link, draw):
        y = link.receive(draw, 0.0, hardware=oj.Hardware(impulses=RANDOM.impulses))
        return oj.modulate(y - link.receive(draw, 0.0), link.frame)

    ofdm = oj.Link(replace(FRAME, waveform="ofdm"))
    coded = LINK.encode(LINK.draw(KEY), oj.LDPC(128, 256, 2))
    expected = impulses(ofdm, ofdm.draw(KEY))
    assert abs(expected).max() > 1
    np.testing.assert_allclose(impulses(LINK, coded), expected, atol=1e-5)


def test_a_sharded_batch_stays_sharded_and_gets_the_same_frames():
    keys = jax.random.split(KEY, 4)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "frames")
    spread = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("frames")))
    y, expected = (
        LINK.receive(LINK.draw(k), 0.1, hardware=RANDOM) for k in (spread, keys)
    )
    assert y.addressable_shards[0].data.shape == (2, *FRAME.shape)
    np.testing.assert_allclose(y, expected, atol=1e-5)


def test_the_grid_has_a_gradient_for_the_hardware(x64):
    link = replace(LINK, precision="complex128")
    draw = link.draw(KEY, 2)

    @jax.jit
    def loss(values):
        backoff_db, step_deg, power, gain_db = values
        hardware = oj.Hardware(
            oj.Rapp(backoff_db),
            phase_noise=oj.PhaseNoise(step_deg),
            impulses=oj.ImpulsiveNoise(0.1, power),
            iq_imbalance=oj.IQImbalance(gain_db),
        )
        return oj.evm(link.receive(draw, 0.1, hardware=hardware), draw.symbols).sum()

    differences = [(loss(1 + h) - loss(1 - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(loss)(np.ones(4)), differences, rtol=1e-4)


def test_what_would_be_left_out_in_silence_is_refused():
    class Own(oj.Link):
        def transmit(self, draw, grid):
            return grid

    draw = LINK.draw(KEY)
    with pytest.raises(oj.InputError, match="no `seed`"):
        LINK.receive(replace(draw, seed=None), 0.1, hardware=RANDOM)
    with pytest.raises(oj.InputError, match="own `transmit`"):
        Own(FRAME).receive(draw, 0.1, hardware=RANDOM)


def test_jit_can_wrap_a_part():
    assert jax.jit(oj.Rapp(0, 1))(1.0) == pytest.approx(0.5**0.5)
    assert jax.jit(oj.Quantizer(1, 2.0))(0.3 - 4j) == 1 - 1j
