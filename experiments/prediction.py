"""Frames with no pilot, decoded on a predicted channel (docs/results-sensing.md)."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from paths import FRAME, draw_paths

import otfs_jax as oj

PERIOD = FRAME.num_samples / FRAME.sample_rate
LINK = oj.Link(FRAME)
FRAMES = 100


def stream(channels: oj.Channel, snr_db: float, seed: int) -> tuple[oj.Draw, oj.Track]:
    """One frame that is all pilot, and then data. Returns their draw and their track."""
    draw = LINK.draw(jax.random.key(seed), len(channels.taps))
    draw = oj.Draw(draw.bits, draw.symbols, channels, draw.noise)
    y = LINK.receive(draw, 10 ** (-snr_db / 10))
    first = oj.estimate_paths(y[0], draw.symbols[0], FRAME)
    return draw, oj.track_paths(y[1:], first, FRAME, LINK.qam)


def steady(rng: np.random.Generator, frames: int = FRAMES + 1) -> oj.Paths:
    paths = jax.tree.map(lambda each: each[0], draw_paths(rng, 1))
    return paths.later(PERIOD * np.arange(frames))


def loss(streams: int, snr_db: float) -> None:
    """The BER on predicted channels, and on the true ones at SNRs round it."""
    offsets = np.array([-0.5, 0.0])
    errors, errors_told, nmse, flagged = 0, np.zeros(2), [], 0
    for seed in range(streams):
        channels = steady(np.random.default_rng(seed)).channel(FRAME)
        draw, track = stream(channels, snr_db, seed)
        errors += int((track.detection.bits != draw.bits[1:]).sum())
        flagged += int((~track.ok).sum())
        predicted = track.paths.later(PERIOD).channel(FRAME)
        nmse.append(
            oj.channel_error(
                predicted.with_taps(predicted.taps[:-1]),
                channels.with_taps(channels.taps[2:]),
            )
        )
        for i, offset in enumerate(offsets):
            noise_var = 10 ** (-(snr_db + offset) / 10)
            y = LINK.receive(draw, noise_var)
            told = oj.detect(y, channels, FRAME, noise_var, LINK.qam)
            errors_told[i] += int((told.bits != draw.bits)[1:].sum())
    lost_db = (
        0.5 * np.log(errors / errors_told[1]) / np.log(errors_told[0] / errors_told[1])
    )
    print(
        f"{snr_db} dB: NMSE {10 * np.log10(np.mean(nmse)):.1f} dB, {errors} bit errors; with "
        f"the true channel {errors_told[1]:.0f}, and {errors_told[0]:.0f} at 0.5 dB less: a "
        f"loss of {lost_db:.2f} dB. {flagged} of {streams * FRAMES} frames were flagged.",
        flush=True,
    )


def changes(trials: int) -> None:
    """What the first frame after a change is called."""
    for name in "the weakest path goes", "the strongest path goes", "all paths are new":
        counts = np.zeros(len(oj.TrackStatus), int)
        for seed in range(trials):
            rng = np.random.default_rng(1000 + seed)
            before, other = steady(rng, 6).channel(FRAME), steady(rng, 6)
            if "goes" in name:
                same = steady(np.random.default_rng(1000 + seed), 6)
                valid = np.arange(5) != (4 if "weakest" in name else 0)
                other = oj.Paths(same.gains, same.delays, same.dopplers, valid)
            taps = jnp.concatenate([before.taps[:3], other.channel(FRAME).taps[3:]])
            counts[int(stream(before.with_taps(taps), 14, seed)[1].status[2])] += 1
        print(name, dict(zip(oj.TrackStatus.__members__, counts.tolist(), strict=True)))


def diffuse(trials: int) -> None:
    for doppler in 10, 100, 1000:
        model = oj.ChannelModel("VehB", doppler, delay_mode="fractional")
        counts = np.zeros(len(oj.TrackStatus), int)
        for seed in range(trials):
            channels = model.draw(jax.random.key(seed), FRAME, 6, consecutive=True)
            counts += np.bincount(stream(channels, 14, seed)[1].status, minlength=4)
        print(
            f"Jakes, {doppler} Hz",
            dict(zip(oj.TrackStatus.__members__, counts.tolist(), strict=True)),
        )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    for level in 14, 10:
        loss(count, level)
    changes(count)
    diffuse(count)
