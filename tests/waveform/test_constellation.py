import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal
from scipy.special import log_expit, logsumexp

import otfs_jax as oj

rng = np.random.default_rng(0)


def words(k):
    return np.array([[int(bit) for bit in f"{n:0{k}b}"] for n in range(2**k)])


@pytest.mark.parametrize(
    "qam",
    [oj.Constellation(normal(rng, 8)), oj.Constellation.named("bpsk"), oj.QAM(1024)],
    ids=repr,
)
def test_llrs_and_moments_are_sums_over_all_points(qam, x64):
    k = qam.bits_per_symbol
    points = qam.point_table()
    np.testing.assert_allclose(qam.map(words(k)), points)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    z = normal(rng, 20)
    prior = rng.normal(size=(20, k))
    distances = np.abs(z[:, None] - points) ** 2
    weights = log_expit(prior[:, None] * (2 * words(k) - 1)).sum(-1) - distances / 0.3
    llrs = [
        logsumexp(weights[:, bit == 1], 1) - logsumexp(weights[:, bit == 0], 1)
        for bit in words(k).T
    ]
    np.testing.assert_allclose(qam.llrs(z, 0.3, prior=prior), np.transpose(llrs))
    chances = np.exp(weights - logsumexp(weights, 1, keepdims=True))
    mean, variance = qam.posterior(z, 0.3, prior=prior)
    np.testing.assert_allclose(mean, chances @ points, atol=1e-12)
    spread = np.abs(points - np.asarray(mean)[:, None]) ** 2
    np.testing.assert_allclose(variance, (chances * spread).sum(1))
    np.testing.assert_array_equal(qam.decide(z), words(k)[distances.argmin(1)])


# The start of qammod(0:M-1, M), and pskmod's Gray order.
MATLAB = {
    2: [-1, 1],
    4: [-1 + 1j, -1 - 1j, 1 + 1j, 1 - 1j],
    8: [-3 + 1j, -3 - 1j, -1 + 1j, -1 - 1j, 3 + 1j, 3 - 1j, 1 + 1j, 1 - 1j],
    16: [
        -3 + 3j,
        -3 + 1j,
        -3 - 3j,
        -3 - 1j,
        -1 + 3j,
        -1 + 1j,
        -1 - 3j,
        -1 - 1j,
        3 + 3j,
    ],
    32: [
        -3 + 5j,
        -1 + 5j,
        -3 - 5j,
        -1 - 5j,
        -5 + 3j,
        -5 + 1j,
        -5 - 3j,
        -5 - 1j,
        -1 + 3j,
    ],
    64: [-7 + 7j, -7 + 5j, -7 + 1j, -7 + 3j, -7 - 7j],
    128: [
        -7 + 9j,
        -7 + 11j,
        -1 + 9j,
        -1 + 11j,
        -7 - 9j,
        -7 - 11j,
        -1 - 9j,
        -1 - 11j,
        -5 + 9j,
    ],
}


@pytest.mark.parametrize("order", MATLAB)
def test_matlabs_labels_are_those_of_qammod(order):
    points = oj.Constellation.named(order, "matlab").point_table()
    on_odd_integers = points / np.abs(points.real).min()
    np.testing.assert_allclose(on_odd_integers[: len(MATLAB[order])], MATLAB[order])


@pytest.mark.parametrize(
    ("name", "labels"),
    [("8psk", "3gpp"), (256, "matlab"), (1024, "matlab"), (1024, "3gpp")],
)
def test_neighbours_differ_in_one_bit(name, labels):
    points = oj.Constellation.named(name, labels).point_table()
    distances = np.abs(points[:, None] - points)
    one, other = np.nonzero(np.isclose(distances, distances[distances > 0].min()))
    assert len(one) >= 2 * len(points) and (np.bitwise_count(one ^ other) == 1).all()


def test_8psk_goes_round_in_the_order_of_pskmod():
    points = oj.Constellation.named("8-PSK").point_table()[[0, 1, 3, 2, 6, 7, 5, 4]]
    np.testing.assert_allclose(
        points, np.exp(2j * np.pi * np.arange(8) / 8), atol=1e-12
    )


def test_bpsk_on_a_link_has_its_textbook_ber():
    frame = oj.Frame(16, 8, 0)
    qam = oj.Constellation.named("bpsk")
    bits = rng.integers(2, size=(200, 16, 8, 1))
    y = np.asarray(qam.map(bits)) + normal(rng, 200, 16, 8)
    channel = oj.Channel(np.ones((1, 128)), [0])
    found = oj.detect(y, channel, frame, 1.0, qam, 1)
    assert np.mean(found.bits != bits) == pytest.approx(0.0786, rel=0.07)  # Q(√2)


def test_points_can_be_differentiated(x64):
    def llr(angle):
        return oj.Constellation(jnp.exp(1j * angle * jnp.arange(2))).llrs(1j, 1.0)[0]

    # |j − 1|² − |j − exp(ja)|² = 2 sin a
    assert jax.grad(llr)(0.7) == pytest.approx(2 * np.cos(0.7))


def test_a_model_keeps_its_constellation_and_its_guard():
    frame = oj.Frame(32, 4, 4)
    pilot = oj.EmbeddedPilot(frame, 2, delay_guard=(5, 3))
    model = oj.Receiver(frame, oj.Constellation(normal(rng, 4)), pilot)
    oj.save_model("model.npz", model)
    loaded = oj.load_model("model.npz")
    assert loaded.qam == model.qam
    np.testing.assert_array_equal(
        np.flatnonzero(~loaded.pilot.data_mask[:, 0]), range(11, 20)
    )


def test_rows_are_filled_as_numpy_fills_them():
    pilot = oj.EmbeddedPilot(oj.Frame(8, 6, 1), 1, doppler_guard=1)
    data = np.arange(pilot.num_data) + 1j
    grid = np.zeros((8, 6), complex)
    grid[pilot.data_mask] = data
    np.testing.assert_array_equal(pilot.place(data, "rows"), grid)
    np.testing.assert_array_equal(pilot.extract(grid, "rows"), data)


@pytest.mark.parametrize(
    ("points", "cause"),
    [([1, 2, 3], "2\\^k"), ([1, 1, 2, 3], "more than once"), ([1, np.nan], "NaN")],
)
def test_bad_points_are_refused(points, cause):
    with pytest.raises(ValueError, match=cause):
        oj.Constellation(points)


@pytest.mark.parametrize("order", [4, 64])
def test_the_nearest_point_is_the_closest_of_all(order):
    qam, z = oj.QAM(order), 2 * normal(np.random.default_rng(1), 200)
    points = qam.point_table()
    closest = points[np.abs(z[:, None] - points).argmin(1)]
    np.testing.assert_allclose(qam.nearest(z), closest, atol=1e-6)
