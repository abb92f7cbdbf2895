"""Hardware in `simulate_ber` and `link_loss`."""

import jax
import numpy as np
import pytest

import otfs_jax as oj

LINK = oj.Link(oj.Frame(16, 8, 5))
FRAMES = 4


def impaired(backoff_db):
    impulses = oj.ImpulsiveNoise(0.05, 3)
    return oj.Hardware(
        oj.Rapp(backoff_db), impulses=impulses, converter=oj.Quantizer(3)
    )


def test_a_sweep_counts_the_frames_of_link_receive_at_the_amplifiers_output_snr():
    def in_numpy(y, channel, frame, noise_var):
        return np.asarray(oj.mmse(np.asarray(y), channel, frame, noise_var))

    receivers = {"zf": "zf", "mmse": "mmse", "numpy": oj.declare(jit=False)(in_numpy)}
    given = {"frames": FRAMES, "hardware": impaired, "sweep": {"backoff_db": [-6, 3]}}
    points = oj.simulate_ber(LINK, receivers, 8, **given)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(FRAMES))
    draw, expected = LINK.draw(keys), []
    for hardware in map(impaired, (-6, 3)):
        noise_var = hardware.output_power * 10**-0.8
        known = (
            LINK.receive(draw, noise_var, hardware=hardware),
            draw.channel,
            LINK.frame,
        )
        for symbols in oj.zf(*known), *[oj.mmse(*known, noise_var)] * 2:
            expected.append(int(((LINK.qam.llrs(symbols, 1) > 0) != draw.bits).sum()))
    assert [point.bit_errors for point in points] == expected and min(expected) > 0


def test_a_checkpoint_and_a_program_serve_only_their_own_hardware():
    def errors(hardware, checkpoint="counts.json"):
        given = {"frames": FRAMES, "hardware": hardware, "checkpoint": checkpoint}
        return oj.simulate_ber(LINK, ["ofdm-one-tap"], 20, **given)[0].bit_errors

    gains = [1]
    own = oj.Hardware(lambda samples: gains[0] * samples)
    table = oj.Hardware(oj.MeasuredAmplifier([1, 2], [1, 1.5j]))
    upright = errors(own)
    assert errors(own) == upright and errors(table, "table") == errors(table, "table")
    gains[0] = -1
    assert errors(own, None) > 900 > 100 > upright
    for other in own, table, None:
        with pytest.raises(oj.InputError, match="amplifier|hardware"):
            errors(other)


def test_the_loss_counts_its_snr_from_the_amplifiers_output():
    def loss(gain, hardware):
        def model(y, channel, frame, noise_var):
            return oj.mmse(y / gain, channel, frame, noise_var / gain**2)

        function = oj.link_loss(LINK, 10, "symbols", hardware=hardware)
        return function(model, jax.random.key(0))

    def amplified(gain):
        return loss(gain, oj.Hardware(jax.tree_util.Partial(jax.numpy.multiply, gain)))

    ideal = jax.jit(lambda: loss(1, None))()
    np.testing.assert_allclose(jax.jit(lambda: amplified(0.5))(), ideal, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(amplified)(3.0), ideal, rtol=1e-3)
    with pytest.raises(oj.InputError, match="output power is 0"):
        oj.link_loss(LINK, 10, hardware=oj.Hardware(lambda samples: 0 * samples))
