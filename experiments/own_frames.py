"""Learn a fixed site from a file of received grids and their bits, with no channel labels."""

import jax
import numpy as np
from common import RESULTS, print_crossings, simulate, trained

import otfs_jax as oj

oj.use_cpu_cores()
frame = oj.Frame()
site = oj.Profile(np.array([1, 4, 9, 15]) / frame.sample_rate, [0, -2, -4, -7])
RESULTS.mkdir(exist_ok=True)

for max_doppler, boost_db in (20, 3), (300, 8):
    link = oj.Link(channel=oj.ChannelModel(site, max_doppler, delay_mode="nearest"))
    pilot = oj.EmbeddedPilot(frame, frame.guard_length, boost_db)
    draw = link.draw(jax.random.key(1234), 400)
    snr_db = np.random.default_rng(0).uniform(12, 22, 400)
    y = link.receive(draw, oj.snr_to_noise_var(snr_db), pilot)
    file = RESULTS / "site.npz"
    np.savez(file, grid=1e-3 * y, bits=np.uint8(draw.bits))

    receivers = {
        "shipped": oj.Receiver(frame, link.qam, pilot, rounds=0, iterations=1),
        "trained": trained("site", f"--data {file} --pilot-boost {boost_db}"),
    }
    name = f"own_frames_{max_doppler}"
    points = simulate(name, link, receivers, range(14, 25, 2), frames=1000, seed=1)
    print_crossings(points, 3e-3)
