"""`Receiver` on bits that are not scrambled, at the paper's set-up and 20 dB."""

import jax
import numpy as np

import otfs_jax as oj

FRAMES = 100
NOISE_VAR = oj.snr_to_noise_var(20)
link = oj.Link()
frame = link.frame
rng = np.random.default_rng(0)
channel = link.draw(jax.random.key(0), FRAMES).channel
noise = rng.normal(size=(FRAMES, *frame.shape, 2)) @ [1, 1j] * (NOISE_VAR / 2) ** 0.5

# In the order in which they fill the grid, column by column.
shape = FRAMES, 2 * frame.num_subcarriers * frame.num_symbols
letters = rng.integers(ord("a"), ord("z") + 1, (FRAMES, shape[1] // 8), np.uint8)
random = rng.integers(0, 2, shape)
PATTERNS = {
    "random": random,
    "small letters": np.unpackbits(letters, axis=1),
    "a quarter are ones": rng.random(shape) < 0.25,
    "half is padding": random * (np.arange(shape[1]) < shape[1] // 2),
    "zeros": 0 * random,
}

for pilot in oj.EmbeddedPilot(frame, 20), oj.SuperimposedPilot(frame):
    for kind, bounds in ("blind", ()), ("given the bounds", (20, 1e3)):
        receiver = oj.Receiver(frame, link.qam, pilot, *bounds)
        for name, stream in PATTERNS.items():
            bits = (
                stream.astype(int).reshape(FRAMES, *frame.shape[::-1], 2).swapaxes(1, 2)
            )
            sent = oj.modulate(pilot.embed(link.qam.map(bits)), frame)
            found = receiver(
                oj.demodulate(oj.apply_channel(channel, sent), frame) + noise
            )
            ber = np.mean((np.asarray(found.bits) != bits)[:, pilot.data_mask])
            print(
                f"{type(pilot).__name__}, {kind}, {name}: {ber:.1e}, "
                f"predicted {found.predicted_ber.mean():.1e}",
                flush=True,
            )
