"""A receiver in NumPy runs frame by frame, and counts as its twin in JAX does."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import otfs_jax as oj

FRAME = oj.Frame(8, 4, 3)
LINK = oj.Link(FRAME, oj.QAM(16))
pytestmark = pytest.mark.filterwarnings("ignore:.*outside jit")


@oj.declare(bias="mmse", variance="mmse")
def dense_mmse(y, channel, frame, noise_var, factor=1.0):
    assert type(y) is type(channel.taps) is np.ndarray
    h = np.array(oj.dense_channel(channel, frame), complex)
    gram = h.conj().T @ h + factor * float(noise_var) * np.eye(len(h))
    y[...] = np.linalg.solve(gram, h.conj().T @ y.ravel("F")).reshape(
        y.shape, order="F"
    )
    return y


def test_it_has_the_errors_of_mmse_and_a_note_says_how_it_runs():
    pilot = oj.SuperimposedPilot(FRAME, 0.3)
    receivers = {
        "numpy": oj.Scheme(dense_mmse, pilot),
        "jax": oj.Scheme(oj.mmse, pilot),
    }
    with pytest.warns(
        UserWarning, match="receiver numpy .* frame by frame outside jit"
    ):
        points = oj.simulate_ber(LINK, receivers, [8, 18], frames=7)
    errors = [point.bit_errors for point in points]
    assert errors[:2] == errors[2:] and errors[0] > errors[1]


@pytest.mark.slow
def test_a_decoder_follows_it():
    receivers = {"numpy": dense_mmse, "jax": oj.mmse}
    first, second = oj.simulate_ber(LINK, receivers, 11, frames=20, code=0.5)
    assert 0 < first.block_errors == second.block_errors < 20


def test_jax_code_with_a_python_branch_and_hard_bits_in_numpy_both_run():
    def branch(y, channel):
        return y.at[0, 0].multiply(1) if abs(y).max() > 0 else -y

    def bits(y, channel):
        return np.stack([y.real < 0, y.imag < 0], -1).astype(int).tolist()

    receivers = {"branch": branch, "bits": bits, "jax": lambda y, channel: y}
    points = oj.simulate_ber(oj.Link(FRAME), receivers, 5, frames=3)
    assert len({point.bit_errors for point in points}) == 1


def test_code_that_tracing_would_change_in_silence_is_not_traced(recwarn):
    rng = np.random.default_rng(0)

    def guarded(y, channel):
        try:
            return np.asarray(y)
        except Exception:
            return -y

    def harmless(y, channel):
        try:
            return y
        except ValueError:
            return -y

    receivers = {
        "guarded": guarded,
        "harmless": harmless,
        "declared": oj.declare(jit=False)(lambda y: y if type(y) is np.ndarray else -y),
        "coin": lambda y: y * rng.choice([-1, 1]),
    }
    link = oj.Link(FRAME, channel=np.ones((1, 1)))
    *right, coin = oj.simulate_ber(link, receivers, 30, frames=40)
    assert not any(point.bit_errors for point in right) and 0.2 < coin.ber < 0.8
    assert [str(note.message).split()[2] for note in recwarn] == ["guarded", "coin"]


def test_its_checkpoint_serves_no_other_receiver():
    def run(factor):
        receivers = {"mine": partial(dense_mmse, factor=factor)}
        return oj.simulate_ber(LINK, receivers, 8, frames=2, checkpoint="c.json")

    assert run(1.0) == run(1.0)
    with pytest.raises(oj.InputError, match="another receiver mine"):
        run(2.0)


def test_a_fault_of_its_own_comes_through_with_no_note(recwarn):
    def faulty(y, channel):
        return np.asarray(y)[100]

    with pytest.raises(IndexError, match="100"):
        oj.simulate_ber(LINK, {"mine": faulty}, 5, frames=1)
    assert not recwarn
    with pytest.raises(oj.InputError, match="output is a str"):
        oj.simulate_ber(LINK, {"mine": lambda y, channel: str(np.sum(np.array(y)))}, 5)


def test_numpy_where_it_must_be_traced_is_explained():
    with pytest.raises(oj.InputError, match="Only a whole receiver can be in NumPy"):
        oj.simulate_ber(LINK, {"mine": jax.jit(lambda y, channel: np.array(y))}, 5)
    with pytest.raises(oj.InputError, match="NumPy, which has no gradient"):
        oj.train(jnp.ones(()), lambda w, key: np.sin(w), optax.sgd(1), 1)


@pytest.mark.slow
def test_it_decodes_a_recordings_frames():
    draw = LINK.draw(jax.random.key(0), 3)
    arguments = LINK.receive(draw, 0.05), None, LINK.qam, oj.NoPilot(FRAME)
    known = {"channel": draw.channel, "noise_var": 0.05}
    with pytest.warns(UserWarning, match="frame by frame"):
        own = list(oj.receive_frames(*arguments, receiver=dense_mmse, **known))
    expected = oj.receive_frames(*arguments, receiver=oj.mmse, **known)
    for a, b in zip(own, expected, strict=True):
        np.testing.assert_allclose(a.llrs, b.llrs, rtol=1e-3, atol=1e-2)
