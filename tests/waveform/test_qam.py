import numpy as np
import pytest
from reference import normal
from scipy.special import logsumexp, softmax

import otfs_jax as oj


def standard(bits):
    """The formulas of 3GPP TS 38.211 §5.1.3 to §5.1.6."""
    k = bits.shape[-1]

    def axis(s):
        if k == 2:
            return s[0] / 2**0.5
        if k == 4:
            return s[0] * (2 - s[1]) / 10**0.5
        if k == 6:
            return s[0] * (4 - s[1] * (2 - s[2])) / 42**0.5
        return s[0] * (8 - s[1] * (4 - s[2] * (2 - s[3]))) / 170**0.5

    return axis((1 - 2 * bits.T)[0::2]) + 1j * axis((1 - 2 * bits.T)[1::2])


@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_mapping_decisions_and_llrs_match_a_search_over_the_standards_points(order):
    qam, rng = oj.QAM(order), np.random.default_rng(order)
    k = qam.bits_per_symbol
    labels = np.array([[int(bit) for bit in f"{i:0{k}b}"] for i in range(order)])
    points, y, prior = standard(labels), normal(rng, 50), rng.normal(size=(50, k))
    np.testing.assert_allclose(qam.points, points, atol=1e-6)

    fits = -(np.abs(y[:, None] - points) ** 2) / 0.1
    np.testing.assert_array_equal(qam.decide(y), labels[fits.argmax(1)])
    weights = fits + prior @ labels.T
    for reduce, max_log in (logsumexp, False), (np.max, True):
        expected = [
            reduce(weights[:, b == 1], axis=1) - reduce(weights[:, b == 0], axis=1)
            for b in labels.T
        ]
        found = qam.llrs(y, 0.1, prior=prior, max_log=max_log)
        np.testing.assert_allclose(found, np.transpose(expected), atol=1e-4)
    mean, var = qam.posterior(y, 0.1, prior=prior)
    odds = softmax(weights, axis=1)
    np.testing.assert_allclose(mean, odds @ points, atol=1e-5)
    np.testing.assert_allclose(
        var, odds @ abs(points) ** 2 - abs(odds @ points) ** 2, atol=1e-5
    )


def test_no_noise_and_certain_priors_give_no_nan():
    llrs = oj.QAM(16).llrs(
        np.array([0.3 - 1j]), 0.0, prior=np.array([[np.inf, -np.inf, 0, 0]])
    )
    assert llrs[0, 0] > 0 > llrs[0, 1] and np.isfinite(llrs).all()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="8.*4, 16, 64, 256"):
        oj.QAM(8)
    with pytest.raises(ValueError, match=r"\(3,\).*2 bits"):
        oj.QAM().map([0, 1, 0])
    with pytest.raises(ValueError, match="value 2"):
        oj.QAM().map([0, 2])
