import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    condition,
    effective,
    fading_taps,
    normal,
    relative_error,
    ridge,
    vec,
)

import otfs_jax as oj

SHAPES = [
    (oj.Frame(16, 4, 5), (0, 1, 1, 5)),
    (oj.Frame(13, 1, 9), (9, 2, 4)),
    (oj.Frame(1, 3, 1), (0, 1)),
    (oj.Frame(9, 11, 3), (2,)),
    (oj.Frame(15, 3, 6, "zp"), (1, 2, 5)),
    (oj.Frame(6, 5, 8, "rcp"), (0, 1, 8)),
    (oj.Frame(12, 3, 4, "rzp"), (0, 3, 4)),
]


def received(rng, matrices, frame, noise_vars):
    m, n = frame.shape
    ys = [
        h @ normal(rng, m * n) + v**0.5 * normal(rng, m * n)
        for h, v in zip(matrices, noise_vars, strict=True)
    ]
    return np.reshape(ys, (-1, n, m)).mT


@pytest.mark.parametrize(("frame", "delays"), SHAPES)
@pytest.mark.exact
def test_zf_and_mmse_match_a_dense_solution_over_sizes_delays_dopplers_and_snrs(
    frame, delays
):
    rng = np.random.default_rng(frame.num_samples)
    dopplers, noise_vars = (
        rng.choice([0, 0.07, 0.5], 24),
        10 ** -rng.choice([-1, 1.5, 3, 3], 24),
    )
    taps = np.array(
        [fading_taps(rng, frame, len(delays), d) for d in dopplers], np.complex64
    )
    matrices = [effective(each, delays, frame) for each in taps]
    y, channel = received(rng, matrices, frame, noise_vars), oj.Channel(taps, delays)
    mmse, zf = (
        vec(oj.mmse(y, channel, frame, noise_vars)),
        vec(oj.zf(y, channel, frame)),
    )
    assert mmse.dtype == zf.dtype == np.complex64
    for i, h in enumerate(matrices):
        assert relative_error(mmse[i], ridge(h, y[i], noise_vars[i])) < 1e-4
        if condition(h) < 1e5:
            assert relative_error(zf[i], ridge(h, y[i], 0)) < 1e-5 * condition(h)


@pytest.mark.parametrize("guard", ["cp", "zp"])
@pytest.mark.exact
def test_double_precision_survives_the_channel_that_defeats_pivoting(guard, x64):
    frame, rng = oj.Frame(128, 2, 2, guard), np.random.default_rng(0)
    taps = np.outer([1, -0.9, -0.9], np.ones(frame.num_samples))
    h, y, channel = (
        effective(taps, (0, 1, 2), frame),
        normal(rng, 128, 2),
        oj.Channel(taps, (0, 1, 2)),
    )
    assert relative_error(vec(oj.zf(y, channel, frame)), ridge(h, y, 0)) < 1e-9
    assert (
        relative_error(vec(oj.mmse(y, channel, frame, 1e-3)), ridge(h, y, 1e-3)) < 1e-9
    )


FRAME, DELAYS = oj.Frame(64, 2, 2), (0, 1, 2)


def static(*gains):
    return np.outer(gains, np.ones(FRAME.num_samples)).astype(np.complex64)


@pytest.mark.exact
def test_zf_is_nan_on_singular_frames_alone_even_without_noise():
    hole = static(1, 0, 0)
    hole[0, 40] = 0
    taps = np.array(
        [
            static(1, -0.9, -0.9),
            static(1, -1, 0),
            static(0.3, 0.4j, -0.3 - 0.4j),
            hole,
            0 * hole,
        ]
    )
    x = normal(np.random.default_rng(0), 64, 2)
    channel = oj.Channel(taps, DELAYS)
    found = oj.zf(
        oj.demodulate(oj.apply_channel(channel, oj.modulate(x, FRAME)), FRAME),
        channel,
        FRAME,
    )
    assert relative_error(found[0], x) < 2.6e-5
    assert np.isnan(found[1:]).all()


@pytest.mark.parametrize("solver", ["auto", "cholesky"])
@pytest.mark.exact
def test_hard_channels_are_still_solved(solver):
    """Deep fades, half a subcarrier of Doppler, white taps, 40 dB, and extreme scales."""
    rng = np.random.default_rng(1)
    fade = static(1, 0.3, 0.1) * np.sin(np.arange(FRAME.num_samples) / 9) ** 3
    cases = [(static(1, -0.9, -0.9), 1e-4), (static(1, -2, 1), 1e-4), (fade, 1e-4)]
    cases += [
        (fading_taps(rng, FRAME, 3, 0.5), 1e-4),
        (normal(rng, 3, FRAME.num_samples), 1e-4),
    ]
    cases += [(fade * 1e-7, 1e-17), (fade * 1e7, 1e11), (fade, 1e9)]
    taps, noise_vars = (
        np.array([c[0] for c in cases], np.complex64),
        [c[1] for c in cases],
    )
    matrices = [effective(each, DELAYS, FRAME) for each in taps]
    y = received(rng, matrices, FRAME, noise_vars)
    found = oj.mmse(y, oj.Channel(taps, DELAYS), FRAME, noise_vars, solver=solver)
    for x, h, grid, noise_var in zip(vec(found), matrices, y, noise_vars, strict=True):
        assert relative_error(x, ridge(h, grid, noise_var, np.ones(128, bool))) < 1e-4

    taps[-1] = 0
    for tiny in 0.0, 1e-12:
        found = oj.mmse(
            y, oj.Channel(taps, DELAYS), FRAME, [tiny] * len(y), solver=solver
        )
        assert np.isfinite(found).all() and not found[-1].any()
        assert relative_error(vec(found[0]), ridge(matrices[0], y[0], 0)) < 1e-4

    y[0, 0, 0] = np.nan
    found = oj.mmse(y, oj.Channel(taps, DELAYS), FRAME, noise_vars, solver=solver)
    assert np.isnan(found[0]).any() and np.isfinite(found[1:]).all()


@pytest.mark.exact
def test_vmap_and_broadcasting_agree_and_a_traced_negative_variance_is_nan():
    rng = np.random.default_rng(2)
    y, channel = (
        normal(rng, 3, 64, 2),
        oj.Channel(fading_taps(rng, FRAME, 3, 0.1), DELAYS),
    )
    h, noise_vars = effective(channel.taps, DELAYS, FRAME), jnp.array([0.1, -1.0])

    def one(y, noise_var):
        return oj.mmse(y, channel, FRAME, noise_var)

    found = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(y, noise_vars)
    assert np.isnan(found[1]).all()
    for grid, mmse, zf in zip(y, found[0], oj.zf(y, channel, FRAME), strict=True):
        assert relative_error(vec(mmse), ridge(h, grid, 0.1)) < 1e-4
        assert relative_error(vec(zf), ridge(h, grid, 0)) < 1e-5 * condition(h)


def test_a_new_snr_or_channel_does_not_compile_again(caplog):
    def call(gain, noise_var):
        return oj.mmse(
            np.ones((8, 64, 2), complex),
            oj.Channel([static(1, gain, 0)] * 8, DELAYS),
            FRAME,
            [noise_var] * 8,
        )

    call(0.5, 0.1)
    with jax.log_compiles():
        found = np.asarray(call(0.25, 0.2))
    np.testing.assert_allclose(found, 1.25 / (1.25**2 + 0.2), rtol=1e-4)
    assert "Compiling" not in caplog.text


def test_working_memory_is_linear_in_a_reduced_cp_frame():
    def memory(n):
        frame = oj.Frame(512, n, 21, "rcp")
        channel = oj.Channel(np.ones((2, frame.num_samples)), (0, 20))
        return (
            jax.jit(oj.mmse)
            .lower(np.ones(frame.shape), channel, frame, 0.1)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(128) < 1000 * 512 * 128


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones((2, 64))}, r"\(2, 64\).*Transpose"),
        ({"noise_var": -3.0}, "-3.*dB"),
        ({"noise_var": float("nan")}, "nan"),
        (
            {"y": np.ones((3, 64, 2)), "noise_var": [1, 2]},
            r"y has \(3,\).*noise_var has \(2,\)",
        ),
        ({"channel": oj.Channel(static(1), (3,))}, "3 samples.*guard of 2"),
        ({"channel": oj.Channel(np.ones((1, 128)), (0,))}, r"\(1, 128\).*132"),
        ({"solver": "lu"}, "'lu'.*cholesky"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {
        "y": np.ones((64, 2)),
        "channel": oj.Channel(static(1), (0,)),
        "noise_var": 0.1,
    }
    with pytest.raises(ValueError, match=message):
        oj.mmse(frame=FRAME, **arguments | change)
