"""Train the whole guard-free receiver with three rounds, and compare it on fresh frames."""

from common import print_crossings, simulate, trained

import otfs_jax as oj

oj.use_cpu_cores()
model = trained("receiver", "receiver")
print(f"Pilot power: {model.pilot.power:.3f}")
parts = model.frame, model.qam, oj.SuperimposedPilot(model.frame), 20, 1e3
receivers = {
    "untrained, 3 rounds": oj.Receiver(*parts, rounds=3, iterations=2),
    "trained, 3 rounds": model,
    "untrained, 8 rounds": oj.Receiver(*parts),
}
points = simulate(
    "train_receiver", oj.Link(), receivers, (11, 12, 13, 14), frames=600, seed=1
)
print_crossings(points, 1e-3)
