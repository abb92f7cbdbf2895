"""How long a user waits for compilation, in a notebook and with the command."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import otfs_jax as oj

link = oj.Link()
frame = link.frame
pilot = oj.SuperimposedPilot(frame)


def once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def in_a_notebook(name: str, function: Callable[[jax.Array, oj.Channel], Any]) -> None:
    waits = []
    for batch in 8, 5:
        draw = link.draw(jax.random.key(0), batch)
        y = jax.block_until_ready(link.receive(draw, 0.05, pilot))
        waits.append(once(partial(function, y, draw.channel)))
    print(f"{name}: {waits[0]:.1f} s, and {waits[1]:.3f} s for a new batch size")


def with_the_command(line: str, folder: str) -> None:
    environment = os.environ | {"OTFS_JAX_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
    environment.pop("OTFS_JAX_NO_CACHE", None)
    command = [sys.executable, "-m", "otfs_jax", *shlex.split(line), "--overwrite"]
    run = partial(
        subprocess.run, command, cwd=folder, env=environment, capture_output=True
    )
    first, second = (once(lambda: run().check_returncode()) for _ in range(2))
    print(f"{line}: {first:.1f} s, then {second:.1f} s ({second / first:.2f})")


in_a_notebook("mmse", lambda y, channel: oj.mmse(y, channel, frame, 0.05))
in_a_notebook("zf", lambda y, channel: oj.zf(y, channel, frame))
in_a_notebook("detect", lambda y, channel: oj.detect(y, channel, frame, 0.05, link.qam))
for kind, bounds in ("given the bounds", (20, 1e3)), ("blind", ()):
    receiver = oj.Receiver(frame, link.qam, pilot, *bounds)
    in_a_notebook(f"Receiver, {kind}", lambda y, _, call=receiver: call(y))

for speed in 120, 120, 300, 500:
    model = oj.ChannelModel(max_doppler=oj.doppler_from_speed(speed / 3.6, 5e9))
    wait = once(partial(oj.simulate_ber, oj.Link(channel=model), snr_db=10, frames=16))
    print(f"simulate_ber at {speed} km/h: {wait:.2f} s")

with tempfile.TemporaryDirectory() as scratch:
    with_the_command("transmit --out sent.npz", scratch)
    with_the_command("equalize sent.npz --config sent.toml --out result.npz", scratch)
    with_the_command("ber --frames 16", scratch)
    with_the_command("ber --frames 16 --pilot superimposed", scratch)
