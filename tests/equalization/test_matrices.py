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

DELAYS = (0, 1, 3)


def case(guard):
    frame, rng = oj.Frame(9, 3, 3, guard), np.random.default_rng(0)
    taps = fading_taps(rng, frame, 3, 0.2)
    return (
        frame,
        oj.Channel(taps, DELAYS),
        effective(taps, DELAYS, frame),
        normal(rng, 9, 3),
    )


@pytest.mark.parametrize("guard", ["cp", "zp"])
@pytest.mark.exact
def test_the_papers_matrices_match_the_dense_ones_from_taps_or_from_blocks(guard):
    frame, channel, h, y = case(guard)
    blocks = oj.effective_channel(channel, frame)
    assert relative_error(blocks.to_dense(), h) < 1e-6
    assert relative_error(blocks.blocks.reshape(27, 9), h[:, :9]) < 1e-6
    w_mmse = np.linalg.solve(h.conj().T @ h + 0.01 * np.eye(27), h.conj().T)
    for source in channel, blocks:
        assert relative_error(
            oj.zf_matrix(source, frame).to_dense(), np.linalg.pinv(h)
        ) < 1e-5 * condition(h)
        assert (
            relative_error(oj.mmse_matrix(source, frame, 0.01).to_dense(), w_mmse)
            < 1e-4
        )
    assert relative_error(vec(oj.mmse(y, blocks, frame, 0.01)), w_mmse @ vec(y)) < 1e-4
    assert relative_error(
        vec(oj.zf(y, blocks, frame)), ridge(h, y, 0)
    ) < 1e-5 * condition(h)


@pytest.mark.parametrize("guard", ["zp", "rzp"])
@pytest.mark.exact
def test_direct_inversion_works_for_any_guard(guard):
    frame, channel, h, y = case(guard)
    assert relative_error(oj.dense_channel(channel, frame), h) < 1e-6
    assert relative_error(
        vec(oj.direct_zf(y, channel, frame)), ridge(h, y, 0)
    ) < 1e-5 * condition(h)
    assert (
        relative_error(vec(oj.direct_mmse(y, channel, frame, 0.01)), ridge(h, y, 0.01))
        < 1e-4
    )


@pytest.mark.exact
def test_the_baselines_follow_their_definitions():
    (frame, channel, h, y), qam = case("cp"), oj.QAM()
    first = h[:, 0].reshape(3, 9).T
    ideal = np.stack(
        [vec(np.roll(first, (m, n), (0, 1))) for n in range(3) for m in range(9)], 1
    )
    assert (
        relative_error(vec(oj.ideal_mmse(y, channel, frame, 0.1)), ridge(ideal, y, 0.1))
        < 1e-5
    )
    assert (
        relative_error(vec(oj.ideal_zf(y, channel, frame)), ridge(ideal, y, 0)) < 1e-4
    )

    isfft = np.kron(
        np.fft.ifft(np.eye(3), norm="ortho"), np.fft.fft(np.eye(9), norm="ortho")
    )
    ofdm = isfft @ h @ isfft.conj().T
    gains, gram = np.diag(ofdm), h.conj().T @ h
    assert (
        relative_error(vec(oj.ofdm_one_tap(y, channel, frame)), vec(y) / gains) < 1e-5
    )
    assert (
        relative_error(vec(oj.ofdm_mmse(y, channel, frame, 0.1)), ridge(ofdm, y, 0.1))
        < 1e-4
    )

    soft = isfft.conj().T @ (gains.conj() / (abs(gains) ** 2 + 0.1) * (isfft @ vec(y)))
    hard = (np.sign(soft.real) + 1j * np.sign(soft.imag)) / 2**0.5
    expected = (h.conj().T @ vec(y) - (gram - np.diag(np.diag(gram))) @ hard) / np.diag(
        gram
    )
    assert (
        relative_error(vec(oj.two_stage(y, channel, frame, 0.1, qam)), expected) < 1e-5
    )
    bound = oj.matched_filter_bound(y, channel, frame, hard.reshape(3, 9).T)
    assert relative_error(vec(bound), expected) < 1e-5


def test_missing_structure_and_missing_memory_are_named():
    frame, channel, _, _ = case("rcp")
    with pytest.raises(ValueError, match="'rcp'.*not block-circulant"):
        oj.zf_matrix(channel, frame)
    frame = oj.Frame(8192, 128, 0)
    with pytest.raises(ValueError, match="1048576.*GiB.*zf and mmse"):
        oj.direct_zf(np.ones(frame.shape), oj.Channel(np.ones((1, 2**20)), (0,)), frame)
