"""Which variable, pilot or file a name stands for. None is passed over in silence."""

import numpy as np
import pytest
from commands import SMALL, failure, run

import otfs_jax as oj

FRAME = oj.Frame(16, 8, 5)
QPSK = oj.QAM()


@pytest.fixture
def grids():
    """Two frames through no channel, under names that say nothing."""
    bits = np.random.default_rng(0).integers(2, size=(2, *FRAME.shape, 2))
    rx = np.asarray(QPSK.map(bits))
    np.savez(
        "in.npz", rx=rx, other=-rx, bits=bits, taps=np.ones((1, 1)), noise_var=0.01
    )
    return rx


def test_a_variable_after_a_colon_may_hold_grids(grids):
    assert oj.equalize_file("in.npz:rx", "out.npz", FRAME).bit_errors == 0
    y, _ = oj.read_frames("in.npz:rx", QPSK, oj.NoPilot(FRAME))
    np.testing.assert_array_equal(y, grids)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ("in.npz:rx in.npz:other --grid-name rx", "Give one of them"),
        ("in.npz:rx in.npz --grid-name rx", "each antenna's file once"),
    ],
)
def test_one_antenna_is_not_read_twice(inputs, message, grids, capsys):
    assert message in failure(f"equalize {inputs} {SMALL} --out out.npz", capsys)


def test_coded_bits_do_not_replace_their_messages(capsys):
    np.save("sent.bits.npy", np.ones(128, np.uint8))
    command = f"transmit {SMALL} --pilot none --code-rate 1/2 --bits sent.bits.npy"
    assert "another name" in failure(f"{command} --out sent.npy --overwrite", capsys)
    assert np.load("sent.bits.npy").all()


@pytest.mark.parametrize("preamble", [np.ones((2, 20)), np.full(20, np.nan)])
def test_a_preamble_that_is_no_finite_vector_is_not_sent(preamble):
    with pytest.raises(ValueError, match="one vector of finite samples"):
        oj.transmit_file("sent.npz", FRAME, preamble=preamble)


def test_a_receiver_refuses_another_pilot_than_its_own():
    signal = oj.condition_recording(np.ones(FRAME.num_samples, complex), FRAME)
    receiver = oj.Receiver(FRAME, QPSK, oj.SuperimposedPilot(FRAME))
    with pytest.raises(ValueError, match="receiver.pilot"):
        oj.receive_frames(signal, [], QPSK, oj.NoPilot(FRAME), receiver=receiver)


@pytest.mark.slow
def test_a_models_frame_serves_the_pilot_too(capsys):
    oj.save_model("tuned.npz", oj.TunedMMSE(FRAME, 0.01))
    run(f"transmit {SMALL} --pilot embedded --preamble-length 0 --out sent.npz")
    run("equalize sent.npz --receiver tuned.npz --pilot embedded --out out.npz")
    assert "BER: 0 " in capsys.readouterr().out
