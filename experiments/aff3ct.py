"""The decoder in white noise, against AFF3CT's ten layered iterations of sum-product.

The reference points are from github.com/aff3ct/error_rate_references. Their k includes
what for us is the CRC.
"""

import numpy as np

import otfs_jax as oj

CURVES = {
    oj.LDPC(512 - 16, 1024): {1: 0.505, 1.5: 0.0738, 2: 0.00365, 2.25: 0.000628},
    oj.LDPC(6144 - 24, 12288): {1: 0.597, 1.1: 0.327, 1.2: 0.0664, 1.3: 0.0101},
}
BATCH = 512
ERRORS = 100

oj.use_cpu_cores()
random = np.random.default_rng(0)
for code, curve in CURVES.items():
    bits = random.integers(2, size=(BATCH, code.num_bits))
    signs = 2 * np.asarray(code.encode(bits), np.float32) - 1
    slopes = np.gradient(np.log(list(curve.values())), list(curve))
    for (ebn0_db, theirs), slope in zip(curve.items(), slopes, strict=True):
        variance = float(
            oj.snr_to_noise_var(ebn0_db)
        )  # At rate 1/2, for each real bit.
        blocks = errors = undetected = 0
        while errors < ERRORS:
            noise = variance**0.5 * random.standard_normal(signs.shape, np.float32)
            found = oj.spread(code.decode)(2 * (signs + noise) / variance, 10)
            wrong = (np.asarray(found.bits) != bits).any(-1)
            blocks += BATCH
            errors += int((wrong | ~np.asarray(found.ok)).sum())
            undetected += int((wrong & np.asarray(found.ok)).sum())
        behind = np.log(theirs * blocks / errors) / slope
        print(
            f"n = {code.num_coded}, {ebn0_db} dB: BLER {errors / blocks:.3g} against {theirs}, "
            f"{behind:+.3f} dB behind. {undetected} of {errors} errors passed the CRC.",
            flush=True,
        )
