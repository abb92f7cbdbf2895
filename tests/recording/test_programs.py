"""The host's search and the threads give what the plain JAX functions give."""

import jax
import numpy as np
import pytest
from reference import normal

import otfs_jax as oj
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.threads import described
from otfs_jax.recording.decoding import apply_method
from otfs_jax.recording.matching import Matcher
from otfs_jax.recording.methods import choose_method
from otfs_jax.recording.programs import FrameProgram

FRAME = oj.Frame(4, 2, 1)
SAMPLES = normal(np.random.default_rng(0), 7, 10)


def test_the_search_has_the_public_scores():
    rng = np.random.default_rng(0)
    preamble, samples = normal(rng, 32), normal(rng, 2, 101)
    offsets = np.array([-30.0, 0, 20])
    (scores,) = Matcher(preamble, 1e3).scores(samples, np.zeros(1), offsets)
    for own, each in zip(scores, samples, strict=True):
        expected = oj.preamble_scores(each, preamble - preamble.mean(), offsets, 1e3)
        np.testing.assert_allclose(own, expected, atol=1e-6)


def test_threads_keep_the_order_and_the_precision_and_compile_once(x64, caplog):
    def grids():
        return FrameProgram(Bound(oj.demodulate, frame=FRAME))((SAMPLES, 1))

    np.testing.assert_allclose(grids(), oj.demodulate(SAMPLES, FRAME), atol=1e-14)
    with jax.log_compiles():
        grids()
    assert "XLA compilation" not in caplog.text


def test_an_interruption_leaves_the_program_usable():
    def interrupt():
        raise KeyboardInterrupt

    program = FrameProgram(Bound(oj.demodulate, frame=FRAME))
    with pytest.raises(KeyboardInterrupt):
        program((SAMPLES, 1), meanwhile=interrupt)
    assert len(program((SAMPLES, 1))) == len(SAMPLES)


@pytest.mark.parametrize("rate", [None, 0.5])
def test_the_usual_receivers_count_as_the_packages_own(rate):
    pilot, qam = oj.EmbeddedPilot(oj.Frame(32, 8, 4), 4), oj.QAM()
    code = rate and oj.frame_code(rate, qam, pilot)
    unknown = dict.fromkeys(["max_delay", "max_doppler", "receive_antennas"])
    for name in "zf", "mmse", "detect":
        method = choose_method(
            name, pilot, qam, estimates=True, finds_carrier=True, code=code, **unknown
        )
        assert described(Bound(apply_method, method)), name
