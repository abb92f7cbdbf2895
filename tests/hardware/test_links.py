"""Each link of the hardware, against sums over a fine grid in double precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import otfs_jax as oj
from otfs_jax.equalization.amplifying import AmplifierLink
from otfs_jax.equalization.dequantizing import resolve, within_cells
from otfs_jax.equalization.phase_tracking import follow
from otfs_jax.equalization.slips import find_slip
from otfs_jax.hardware.oscillator import Wander
from otfs_jax.waveform.frame import blocks_of

FRAME = oj.Frame(16, 8, 5)
RNG = np.random.default_rng(0)


def gaussian(*shape):
    return RNG.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize("step", [0.7, None])
@pytest.mark.parametrize("var", [0.02, 1.0, 50.0])
def test_the_converter_gives_the_moments_of_a_truncated_gaussian(step, var):
    sent = gaussian(1, 4, 32)
    mean = sent + min(var, 1) ** 0.5 * gaussian(1, 4, 32)
    received = oj.Quantizer(2, 0.7)(sent)
    variances = jnp.full(sent.shape, var)
    cells = resolve(received, oj.Quantizer(2, step), 1.0, 0)
    found = within_cells(cells, jnp.asarray(mean), variances, variances)

    edges = np.array([-np.inf, -0.7, 0, 0.7, np.inf])
    moments = []
    for part, centre in (sent.real, mean.real), (sent.imag, mean.imag):
        cell = np.searchsorted(edges, part)
        ends = [(edges[i] - centre) / (var / 2) ** 0.5 for i in (cell - 1, cell)]
        moments.append(stats.truncnorm.stats(*ends))
    (real, real_var), (imag, imag_var) = moments
    np.testing.assert_allclose(
        found.step / (var / 2) ** 0.5, real + 1j * imag, atol=2e-3
    )
    np.testing.assert_allclose(found.slope, 1 - (real_var + imag_var) / 2, atol=2e-3)


def test_with_nothing_known_the_amplifiers_line_is_bussgangs():
    # For f(s) = s + c·s·|s|² and unit power: the gain is 1 + 2c, and the rest has 2|c|².
    c = -0.1 + 0.05j
    link = AmplifierLink(lambda s: s + c * s * abs(s) ** 2, oj.NoPilot(FRAME))
    belief = oj.Belief(jnp.zeros((1, *FRAME.shape), complex), jnp.ones((1, 1, 1)))
    line = jax.jit(link)(belief)
    np.testing.assert_allclose(line.direct, 1 + 2 * c, atol=1e-5)
    np.testing.assert_allclose(line.mirror, 0, atol=1e-5)
    np.testing.assert_allclose(line.distortion, 2 * abs(c) ** 2, atol=1e-5)


def test_around_a_firm_belief_the_line_is_the_tangent():
    c, mean = -0.1 + 0.05j, gaussian(1, *FRAME.shape)
    link = AmplifierLink(lambda s: s + c * s * abs(s) ** 2, oj.NoPilot(FRAME))
    line = jax.jit(link)(oj.Belief(jnp.asarray(mean), jnp.full((1, 1, 1), 1e-4)))
    s = np.fft.ifft(mean, norm="ortho").swapaxes(1, 2)
    np.testing.assert_allclose(line.direct / 0.01, 1 + 2 * c * abs(s) ** 2, atol=1e-3)
    np.testing.assert_allclose(line.mirror / 0.01, c * s**2, atol=1e-3)


def test_small_phases_are_followed_as_a_dense_wiener_smoother_does():
    step_var, precision, layout = 1e-5, 200.0, blocks_of(FRAME)
    times = layout.cut(np.arange(FRAME.num_samples)).ravel()
    phases = np.cumsum(RNG.normal(size=FRAME.num_samples) * step_var**0.5)[times]
    seen = phases + RNG.normal(size=len(times)) / precision**0.5
    evidence = jnp.asarray(precision * np.exp(1j * seen).reshape(FRAME.block_shape))
    found = follow(evidence, Wander(*jnp.array([0, step_var, 0])), layout)

    times = times.reshape(-1, 4).mean(1).repeat(4)  # Four samples share a phase.
    inverse = np.linalg.inv(
        step_var * np.minimum.outer(times, times) + np.eye(len(times)) / precision
    )
    left_out = seen - inverse @ seen / np.diag(inverse)
    assert np.std(left_out) > 5e-3
    np.testing.assert_allclose(np.angle(found.rotation).ravel(), left_out, atol=2e-4)


def test_with_no_evidence_the_mean_rotation_shrinks_as_the_phase_spreads():
    layout = blocks_of(FRAME)
    nothing = jnp.zeros(FRAME.block_shape, complex)
    found = follow(nothing, Wander(*jnp.array([0, 0.003, 0])), layout)
    precisions = 1 / (0.003 * layout.cut(np.arange(FRAME.num_samples)))
    expected = special.i1e(precisions) / special.i0e(precisions)
    np.testing.assert_allclose(found.rotation, expected, rtol=0.05)


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_a_slip_turns_the_samples_by_the_jumps_that_it_explains(waveform):
    frame = oj.Frame(16, 8, 5, waveform=waveform)
    eighths = (
        [2, 1, 1, 1, 1, 1, 1, 1] if waveform == "otfs" else [0, 0, 2, 0, 4, 0, 0, 0]
    )
    jumps = np.exp(2j * np.pi / 8 * np.array(eighths))
    slip = find_slip(jnp.asarray(100 * jumps), oj.QAM(16), frame)
    x = jnp.asarray(gaussian(1, *frame.shape))
    turned = oj.modulate(x, frame) * np.cumprod(jumps).repeat(21)[None]
    mended = slip.mend(oj.Belief(x, 1.0)).mean
    np.testing.assert_allclose(oj.modulate(mended, frame), turned, atol=1e-5)
    np.testing.assert_allclose(slip.factors(8), np.cumprod(jumps), atol=1e-5)
    assert slip.chance < 1e-6


def test_no_turn_is_made_that_would_leave_the_constellation():
    jumps = jnp.array([100j, *[100] * 7])
    assert find_slip(jumps, oj.Constellation.named("bpsk"), FRAME).turns[0] != 1j
    assert find_slip(0 * jumps, oj.QAM(4), FRAME).chance > 0.9


def test_a_mixer_is_undone():
    mixer, x = oj.IQImbalance(2, 15), jnp.asarray(gaussian(20))
    np.testing.assert_allclose(mixer.undo(mixer(x)), x, atol=1e-5)
