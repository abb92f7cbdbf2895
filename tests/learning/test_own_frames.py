import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.io
from commands import failure, run

import otfs_jax as oj

FRAME = oj.Frame(16, 4, 3)
OPTIONS = "--num-subcarriers 16 --num-symbols 4 --guard-length 3"
SITE = oj.Profile([2 / FRAME.sample_rate], [0])
LINK = oj.Link(FRAME, channel=oj.ChannelModel(SITE, 50))
PILOT = oj.EmbeddedPilot(FRAME, 3, boost_db=3)


class Gain(eqx.Module):
    """A receiver for no channel but an unknown gain."""

    pilot: oj.Pilot
    qam: oj.QAM
    gain: jax.Array

    def __call__(self, y):
        return (self.gain * y - self.pilot.grid()) / self.pilot.data_amplitude


def in_sent_order(bits, pilot):
    columns = [bits[:, pilot.data_mask[:, n], n] for n in range(FRAME.num_symbols)]
    return np.concatenate(columns, axis=1).reshape(len(bits), -1)


@pytest.mark.parametrize("flat", [False, True])
def test_only_the_first_frames_train_and_only_the_last_validate(flat):
    pilot = oj.SuperimposedPilot(FRAME)
    draw = LINK.draw(jax.random.key(0), 10)
    gains = np.where(np.arange(10) < 8, 0.5, 0.25)[:, None, None]
    bits = in_sent_order(np.asarray(draw.bits), pilot) if flat else draw.bits
    y = np.complex64(gains * np.asarray(pilot.embed(draw.symbols)))
    loss = oj.DataLoss(y, bits, "symbols")
    model = Gain(pilot, oj.QAM(), jnp.ones(()))
    result = oj.train(model, loss, optax.sgd(1.0), 40, checkpoint="run.npz")
    assert result.model.gain == pytest.approx(2, rel=1e-3)
    assert result.model.pilot.logit == pilot.logit
    held_out = np.mean(abs(2 * y[8:]) ** 2) / 0.9
    assert result.validation_losses[-1] == pytest.approx(held_out, rel=1e-3)
    with pytest.raises(ValueError, match="another set of frames"):
        other = oj.DataLoss(2 * y, bits, "symbols")
        oj.train(model, other, optax.sgd(1.0), 40, checkpoint="run.npz")


@pytest.mark.slow
def test_the_command_learns_a_site_from_a_matlab_file():
    draw = LINK.draw(jax.random.key(0), 200)
    y = 300 * np.asarray(LINK.receive(draw, 0.1, PILOT))
    bits = in_sent_order(np.asarray(draw.bits), PILOT)
    scipy.io.savemat("site.mat", {"rx": y.transpose(1, 2, 0), "sent": bits.T})
    run(
        f"train --data site.mat --grid-name rx --bits sent {OPTIONS} --pilot-boost 3 "
        "--steps 40 --learning-rate 0.05"
    )
    model = oj.load_model("trained/model.npz")
    assert model.tuning.delay_prior.argmax() == 2

    fresh = LINK.draw(jax.random.key(1), 200)
    y = LINK.receive(fresh, 0.1, PILOT)
    shipped = oj.Receiver(FRAME, LINK.qam, PILOT, rounds=0, iterations=1)
    before, after = (
        np.mean((each(y).bits != fresh.bits)[:, PILOT.data_mask])
        for each in (shipped, model)
    )
    assert after < 0.8 * before


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--data site.npz", "bits of 3 frames, but grid in site.npz has 4"),
        ("--data site.npz --bits all --held-out 1", "leaves none of 4 frames"),
        ("--data site.npz --snr 10", "--snr would have no effect"),
        ("noise --data site.npz", "--data would have no effect"),
        ("--bits all", "--bits would have no effect"),
        ("--data stream.npz", "no whole number of frames"),
    ],
)
def test_frames_that_cannot_be_learned_from_are_refused(words, cause, capsys, tmp_path):
    bits = np.zeros((4, 16, 4, 2))
    np.savez("site.npz", grid=np.full((4, 16, 4), 1j), bits=bits[:3], all=bits)
    np.savez("stream.npz", samples=np.full(4 * 76 + 9, 1j), bits=bits)
    assert cause in failure(f"train {words} {OPTIONS}", capsys)
    assert not (tmp_path / "trained").exists()
