"""Coded MMSE at the set-up of Hashimoto et al. (arXiv:2010.15396), against their curve.

Their figures are from github.com/hassiweb/otfs-chan-est-and-eq, with the true channel,
MMSE and the LTE turbo code. Their script demaps the equalizer's output with the channel's
noise variance, so that is tried too.
"""

import jax
import numpy as np
from common import simulate

import otfs_jax as oj

THEIRS = {10: 0.5488, 12: 0.3018, 14: 0.1284, 16: 0.0412, 18: 0.011}


def with_their_llrs(
    y: jax.Array, channel: oj.Channel, frame: oj.Frame, noise_var: jax.Array
) -> jax.Array:
    return link.qam.llrs(oj.mmse(y, channel, frame, noise_var), noise_var)


oj.use_cpu_cores()
# The prefix is theirs plus the interpolator's length. It costs no SNR.
frame = oj.Frame(256, 14, 17 + 2 * oj.BULK_DELAY)
link = oj.Link(
    frame, oj.QAM(16), oj.ChannelModel("EVA", 370.6, "one-ray", "fractional")
)
code = oj.LDPC(7096, 14336, bits_per_symbol=4)
receivers = {"mmse": "mmse", "their LLRs": with_their_llrs}
points = simulate("kddi", link, receivers, list(THEIRS), frames=1000, seed=1, code=code)
for bler in 0.3, 0.1, 0.03:
    theirs = np.interp(-np.log(bler), -np.log(list(THEIRS.values())), list(THEIRS))
    ours = [f"{name} {oj.snr_at_bler(points, name, bler):.2f}" for name in receivers]
    print(f"BLER {bler}, in dB: theirs {theirs:.2f}, {', '.join(ours)}")
