"""Coded MMSE at the set-up of Hashimoto et al. (arXiv:2010.15396), against their curve.

Their figures are from github.com/hassiweb/otfs-chan-est-and-eq, with the true channel,
MMSE and the LTE turbo code.
"""

import numpy as np
from common import simulate

import otfs_jax as oj

THEIRS = {10: 0.5488, 12: 0.3018, 14: 0.1284, 16: 0.0412, 18: 0.011}

oj.use_cpu_cores()
code = oj.LDPC(7096, 14336, bits_per_symbol=4)
same = {"frames": 1000, "seed": 1, "code": code}
variants = {
    # The prefix is theirs plus the interpolator's length. It costs no SNR.
    "fractional": oj.Frame(256, 14, 17 + 2 * oj.BULK_DELAY),
    "nearest": oj.Frame(256, 14, 17),
}
for mode, frame in variants.items():
    link = oj.Link(frame, oj.QAM(16), oj.ChannelModel("EVA", 370.6, "one-ray", mode))
    points = simulate(f"kddi_{mode}", link, ["mmse"], list(THEIRS), **same)
    for bler in 0.3, 0.1, 0.03:
        theirs = np.interp(-np.log(bler), -np.log(list(THEIRS.values())), list(THEIRS))
        ours = oj.snr_at_bler(points, "mmse", bler)
        print(f"BLER {bler}: {ours:.2f} dB against their {theirs:.2f} dB", flush=True)
