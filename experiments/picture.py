"""Send a picture through a fast channel and a .wav file, with the two commands."""

import subprocess
import sys
import time

import numpy as np
import soundfile
from common import FIGURES, RESULTS

import otfs_jax as oj

PICTURE = FIGURES / "paper.png"
FOLDER = RESULTS / "picture"
RAYS = 8  # A path.
SNR_DB = 14


def run(line: str) -> None:
    command = [sys.executable, "-m", "otfs_jax", *line.split(), "--overwrite"]
    subprocess.run(command, cwd=FOLDER, check=True)


FOLDER.mkdir(parents=True, exist_ok=True)
(FOLDER / "picture.png").write_bytes(PICTURE.read_bytes())
run("transmit --payload picture.png --qam 16 --pilot superimposed --out sent.wav")
parts, rate = soundfile.read(FOLDER / "sent.wav")
sent = np.pad(parts @ [1, 1j], 500)
sent /= np.sqrt(np.mean(np.abs(sent) ** 2))

# Vehicular B with shifts of up to 1 kHz, fading on through the whole file, and a carrier
# offset of 2 kHz. A frame of one symbol spans the file.
random = np.random.default_rng(0)
profile = oj.Profile.named("VehB")
powers = np.repeat(profile.powers, RAYS) / RAYS
gains = np.sqrt(powers) * np.exp(2j * np.pi * random.random(len(powers)))
shifts = 2e3 + 1e3 * np.cos(2 * np.pi * random.random(len(powers)))
whole = oj.Frame(len(sent), 1, 0, subcarrier_spacing=rate / len(sent))
channel = oj.channel_from_paths(gains, np.repeat(profile.delays, RAYS), shifts, whole)
received = np.asarray(oj.apply_channel(channel, sent))
noise = random.normal(
    scale=(oj.snr_to_noise_var(SNR_DB) / 2) ** 0.5, size=(len(sent), 2)
)
soundfile.write(
    FOLDER / "air.wav", (np.c_[received.real, received.imag] + noise) / 8, rate
)

start = time.perf_counter()
run("equalize air.wav --config sent.toml --out result.npz --payload received.png")
is_equal = (FOLDER / "received.png").read_bytes() == PICTURE.read_bytes()
print(f"Equal byte for byte: {is_equal}, in {time.perf_counter() - start:.0f} s")
