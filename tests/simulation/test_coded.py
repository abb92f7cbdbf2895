"""Block error rates, OFDM's LLRs and the outage limit."""

from functools import partial

import jax
import numpy as np
import pytest
from commands import SMALL, failure, run
from reference import effective, fading_taps, normal, propagation, vec
from scipy.stats import binomtest

import otfs_jax as oj
from otfs_jax.receiver.output import Output

FLAT = oj.Link(oj.Frame(16, 8, 2), channel=oj.ChannelModel(oj.Profile([0], [0]), 0))
DELAYS = 0, 1, 3


def soft_decisions(symbols, scheme, link, draw, noise_var):
    return Output(symbols, scheme.contract, scheme.known(link, draw, noise_var)).llrs()


@pytest.mark.parametrize("guard", ["cp", "zp", "rcp"])
def test_capacity_is_the_dense_log_determinant(guard):
    frame = oj.Frame(12, 4, 3, guard)
    taps = fading_taps(np.random.default_rng(0), frame, 3, 0.3)
    matrix = effective(taps, DELAYS, frame)
    values = np.linalg.svd(matrix, compute_uv=False)
    expected = np.log2(1 + values**2 / 0.05).sum() / matrix.any(axis=0).sum()
    found = oj.capacity(oj.Channel(taps, DELAYS), frame, 0.05)
    assert found == pytest.approx(expected, rel=1e-4)


def test_the_outage_limit_of_flat_rayleigh_fading():
    expected = 10 * np.log10((2**2 - 1) / -np.log(1 - 0.3))
    assert oj.outage_limit(FLAT, 2, 0.3, frames=4000) == pytest.approx(
        expected, abs=0.3
    )


@pytest.mark.parametrize("one_tap", [True, False])
def test_ofdms_llrs_have_each_cells_own_interference(one_tap):
    frame = oj.Frame(12, 1, 3, waveform="ofdm")
    rng = np.random.default_rng(1)
    taps = fading_taps(rng, frame, 3, 0.3)
    dft = np.fft.fft(np.eye(12), norm="ortho")
    prefixed = np.eye(12)[np.r_[9:12, :12]]
    matrix = dft @ propagation(taps, DELAYS)[3:] @ prefixed @ dft.conj().T
    weights = np.linalg.solve(matrix @ matrix.conj().T + 0.05 * np.eye(12), matrix)
    weights = np.eye(12) if one_tap else weights.conj().T
    weights = weights / np.diag(weights @ matrix)[:, None]
    errors = np.c_[weights @ matrix - np.eye(12), np.sqrt(0.05) * weights]
    y = normal(rng, 12, 1)
    qam = oj.QAM(16)
    expected = qam.llrs(weights @ vec(y), (np.abs(errors) ** 2).sum(1))
    given = y, oj.Channel(taps, DELAYS), frame, 0.05, qam
    found = oj.ofdm_one_tap_llrs(*given) if one_tap else oj.detect(*given, 1).llrs
    np.testing.assert_allclose(found[:, 0], expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(("gain", "variance"), [(1, 0.3), (0.6, 0.01), (1, 0.002)])
def test_a_receiver_with_no_variance_gets_the_one_that_its_symbols_show(gain, variance):
    link = oj.Link(qam=oj.QAM(16))
    draw = link.draw(jax.random.key(0))
    z = draw.symbols + np.sqrt(variance) * draw.noise
    found = soft_decisions(gain * z, oj.Scheme(lambda y: y), link, draw, z.real[0, 0])
    expected = link.qam.llrs(z, variance)
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("waveform", "receiver", "options"),
    [("otfs", oj.mmse, {"solver": "cholesky"}), ("ofdm", oj.zf, {})],
)
def test_setting_an_equalizers_options_keeps_its_llrs(waveform, receiver, options):
    channel = oj.ChannelModel(oj.Profile([0, 5e-6], [0, 0]))
    link = oj.Link(oj.Frame(16, 8, 2, waveform=waveform), channel=channel)
    draw = link.draw(jax.random.key(0))
    noise_var = jax.numpy.asarray(0.1)
    plain = oj.Scheme(receiver)
    wrapped = oj.Scheme(jax.jit(partial(receiver, **options)))
    symbols = plain(link.receive(draw, noise_var), link, draw, noise_var)
    np.testing.assert_array_equal(
        soft_decisions(symbols, wrapped, link, draw, noise_var),
        soft_decisions(symbols, plain, link, draw, noise_var),
    )


@pytest.mark.slow
def test_a_coded_run_counts_blocks_and_charges_the_code():
    names = ["mmse", "outage-limit"]
    options = {"code": 0.5, "block_errors": 20, "max_frames": 200}
    points = oj.simulate_ber(FLAT, names, [0, 20], **options)
    low, high, limit, _ = points
    assert (low.frames, high.frames) == (32, 200) and high.bits == 200 * 128
    assert limit.block_errors <= low.block_errors and not limit.bits
    interval = binomtest(low.block_errors, 32).proportion_ci()
    assert (low.bler_low, low.bler_high) == pytest.approx(tuple(interval))
    assert low.goodput == pytest.approx((1 - low.bler) * 128 / (18 * 8))

    ebn0 = 10 * np.log10(18 / 16) + np.array([0, 20])
    same = oj.simulate_ber(FLAT, names, ebn0, ebn0=True, **options)
    assert [p.block_errors for p in same] == [p.block_errors for p in points]
    oj.write_ber_csv("coded.csv", points)
    assert repr(oj.read_ber_csv("coded.csv")) == repr(points)


@pytest.mark.slow
def test_every_receiver_decodes_a_clean_channel():
    names = oj.receiver_names(coded=True)
    for name in set(names) - {"turbo-embedded", "learned-embedded", "superimposed"}:
        (point,) = oj.simulate_ber(FLAT, [name], 40, frames=2, code=1 / 3)
        assert not point.block_errors, name


@pytest.mark.slow
def test_the_command_takes_an_mcs_and_repeats_its_run(capsys):
    run(f"ber {SMALL} --mcs 12 --snr 6,30 --frames 6 --out first")
    assert "goodput" in capsys.readouterr().out
    run("ber --config first/config.toml --out second")
    first, second = (oj.read_ber_csv(f"{name}/ber.csv") for name in ("first", "second"))
    assert repr(first) == repr(second)
    assert first[0].bits == 6 * oj.MCS(12).code(128).num_bits
    assert [p.block_errors for p in first if p.snr_db == 30] == [0] * 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--code-rate 0.99", "at most 227 bits"),
        ("--code-rate 3/2", "rate is 1.5"),
        ("--code-rate 1/0", "as in 0.5, 2/3"),
        ("--code-rate 0", "rate is 0.0"),
        ("--mcs 29", "0 to 28"),
        ("--mcs 3 --code-rate 1/2", "Give one of them"),
        ("--mcs 3 --qam 16", "for 4-QAM, not 16-QAM"),
        ("--receivers turbo-detect", "needs a code"),
    ],
)
def test_the_command_names_a_bad_code(flags, message, capsys):
    assert message in failure(f"ber {SMALL} {flags}", capsys)
