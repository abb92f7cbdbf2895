"""Train whole guard-free receivers, with their pilots' power, and try them on fresh frames."""

from common import print_crossings, simulate, trained

import otfs_jax as oj

oj.use_cpu_cores()
link = oj.Link()
bounded = trained("receiver", "receiver")
adapted = trained("guard-free", "--pilot superimposed --snr 10,12 --learning-rate 0.03")
print(f"Pilot powers: {bounded.pilot.power:.3f} and {adapted.pilot.power:.3f}")


def untrained(power: float, *bounds: float, **settings: int) -> oj.Receiver:
    pilot = oj.SuperimposedPilot(link.frame, power)
    return oj.Receiver(link.frame, link.qam, pilot, *bounds, **settings)


receivers = {
    "given the bounds, 3 rounds": untrained(0.1, 20, 1e3, rounds=3, iterations=2),
    "the same, trained": bounded,
    "blind, 5% pilot": untrained(0.05, rounds=14),
    "blind, 3.5% pilot": untrained(0.035, rounds=14),
    "blind, fine-tuned": adapted,
}
points = simulate("train_receiver", link, receivers, (11, 12, 13), frames=1000, seed=1)
print_crossings(points, 1e-3)
