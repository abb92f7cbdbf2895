import jax
import numpy as np
import pytest
from reference import modem, normal, relative_error, vec

import otfs_jax as oj

rng = np.random.default_rng(0)


@pytest.mark.parametrize("guard", ["cp", "rcp", "zp", "rzp"])
@pytest.mark.parametrize("length", [0, 2])
@pytest.mark.exact
def test_the_modem_is_its_dense_matrix(guard, length):
    frame = oj.Frame(5, 3, length, guard)
    (send, receive), x, r = (
        modem(frame),
        normal(rng, 2, 5, 3),
        normal(rng, 2, frame.num_samples),
    )
    assert relative_error(jax.jit(oj.modulate)(x, frame), vec(x) @ send.T) < 1e-6
    assert relative_error(vec(jax.jit(oj.demodulate)(r, frame)), r @ receive.T) < 1e-6


def test_the_symplectic_transforms_are_the_papers():
    x, (f_m, f_n) = (
        normal(rng, 5, 3),
        (np.fft.fft(np.eye(n), norm="ortho") for n in (5, 3)),
    )
    assert relative_error(oj.isfft(x), f_m @ x @ f_n.conj().T) < 1e-6
    assert relative_error(oj.sfft(x), f_m.conj().T @ x @ f_n) < 1e-6


def test_ofdm_is_an_inverse_fft_of_each_symbol():
    x, frame = normal(rng, 5, 3), oj.Frame(5, 3, 2)
    symbols = np.fft.ifft(x, axis=0, norm="ortho")
    samples = vec(np.vstack([symbols[-2:], symbols]))
    assert relative_error(oj.ofdm_modulate(x, frame), samples) < 1e-6
    assert relative_error(oj.ofdm_demodulate(samples, frame), x) < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oj.modulate(np.ones((32, 64)), oj.Frame()), r"\(32, 64\).*Transpose"),
        (lambda: oj.demodulate(np.ones(2048), oj.Frame()), "2048.*2720"),
        (lambda: oj.Frame(0, 4), "num_subcarriers is 0"),
        (lambda: oj.Frame(8, 4, 8, "zp"), "guard_length is 8.*at most 7"),
        (lambda: oj.Frame(guard="none"), "'none'.*cp, rcp"),
        (lambda: oj.Frame(subcarrier_spacing=0), "subcarrier_spacing is 0"),
        (
            lambda: oj.ofdm_modulate(np.ones((64, 32)), oj.Frame(guard="zp")),
            "'zp'.*'cp'",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
