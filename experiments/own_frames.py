"""Learn a fixed site from a file of received grids and their bits, with no channel labels."""

import jax
import numpy as np
from common import RESULTS, print_crossings, simulate, trained

import otfs_jax as oj

oj.use_cpu_cores()
# Four reflectors at fixed delays, slow traffic, and a pilot only 8 dB above the data.
site = oj.Profile(np.array([1, 4, 9, 15]) / oj.Frame().sample_rate, [0, -2, -4, -7])
link = oj.Link(channel=oj.ChannelModel(site, max_doppler=300, delay_mode="nearest"))
pilot = oj.EmbeddedPilot(link.frame, 21, boost_db=8)


def record(count: int) -> None:

    draw = link.draw(jax.random.key(1234), count)
    snr_db = np.random.default_rng(0).uniform(12, 22, count)
    y = link.receive(draw, oj.snr_to_noise_var(snr_db), pilot)
    RESULTS.mkdir(exist_ok=True)
    np.savez(RESULTS / "site.npz", grid=1e-3 * y, bits=np.uint8(draw.bits))


record(400)
model = trained("site", f"--data {RESULTS / 'site.npz'} --pilot-boost 8")
receivers = {
    "shipped": oj.Receiver(link.frame, link.qam, pilot, rounds=0, iterations=1),
    "trained on the site": model,
}
points = simulate("own_frames", link, receivers, range(14, 25, 2), frames=600, seed=1)
print_crossings(points, 3e-3)
