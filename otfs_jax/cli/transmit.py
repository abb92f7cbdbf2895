"""`otfs-jax transmit`."""

import os
from typing import Any

import click

import otfs_jax as oj
from otfs_jax.cli import hardware, options, setup, values
from otfs_jax.cli.command import Command
from otfs_jax.cli.options import FILE, option
from otfs_jax.core import defaults
from otfs_jax.core.atomic import refuse_existing, refuse_same
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.config import write_settings
from otfs_jax.io.formats.detection import format_of
from otfs_jax.io.formats.references import names_a_file

_PAYLOAD_RATE = 0.5


@click.command(cls=Command)
@option(
    "--out",
    FILE,
    "A .npz, .mat, .npy, .sigmf-meta, .wav or .csv file, or raw IQ such as .cf32.",
    required=True,
)
@option("--frames", int, "Frames of random bits.", 1)
@option("--bits FILE[:NAME]", FILE, "A file of bits to send instead.")
@option("--payload", FILE, "Or any file to send, by default with --code-rate 1/2.")
@options.data_order
@option(
    "--preamble-length SAMPLES",
    int,
    "The preamble before each burst of frames, or 0 for none.",
    defaults.PREAMBLE_LENGTH,
)
@option("--frames-per-preamble", int, "The frames in a burst.  [default: 1]")
@option("--gap SAMPLES", int, "Silence after each burst.", 0)
@option("--oversample FACTOR", float, "Write at this many times the frame's rate.")
@option("--sample-rate HZ", values.HERTZ, "Or at this rate.")
@options.seed
@options.overwrite
@options.config
@options.frame
@options.code
@options.send_antennas
@hardware.options
@options.pilot(
    "embedded",
    "The pilot to send. For several antennas or another waveform, the default is superimposed.",
)
@options.raw
def transmit(**given: Any) -> None:
    """Write frames to send through your own radio or simulator.

    Beside the samples it writes NAME.toml, which describes them to `equalize` and `sense`.
    Any hardware acts on the samples as on a link with no channel and no noise.
    """
    out = given["out"]
    length = given["preamble_length"]
    description = out.with_suffix(".toml")
    setup.lock_outputs(out, description)
    if not given["overwrite"]:
        refuse_existing(description, parameter="out")
    code = setup.coding(given)
    if given["payload"]:
        refuse_same(given["payload"], description)
        if code is None:
            code = given["code_rate"] = _PAYLOAD_RATE
    frame = setup.frame(given)
    rate = given["sample_rate"]
    if given["oversample"] is not None:
        if rate is not None:
            raise InputError(
                "Both --oversample and --sample-rate are set. Give one of them."
            )
        rate = given["oversample"] * frame.sample_rate
    is_chosen = setup.is_set("pilot", *setup.PILOT_KEYS["embedded"])
    if not is_chosen and not setup.suits_embedded_pilot(given):
        given["pilot"] = "superimposed"
    _warn_of_unused_options(given)
    files = setup.call(
        oj.transmit_file,
        given,
        path=out,
        frame=frame,
        qam=setup.qam(given),
        pilot=setup.pilot(given, given["pilot"], frame),
        preamble=oj.make_preamble(length) if length else None,
        sample_rate=rate,
        code=code,
        hardware=hardware.hardware_of(given),
    )

    own = "frames", "bits", "payload", "gap", "seed", "oversample", "sample_rate"
    own += hardware.KEYS
    settings = setup.settings(given, *own, *([] if length else ["frames_per_preamble"]))
    for name in "qam", "pulse":
        if given[name] and names_a_file(str(given[name])):
            settings[name] = os.path.relpath(given[name], description.parent)
    bits = next((file for file in files if file.name.endswith(".bits.npy")), out)
    settings["equalize"] = {"bits": bits.name}
    sent = {name: given[name] for name in hardware.KEYS} | {"sample_rate": rate}
    if sent := {name: value for name, value in sent.items() if value is not None}:
        settings["transmit"] = sent
    # The other formats state their own.
    if rate is not None and format_of(out) in ("raw", "npy", "csv"):
        settings["equalize"]["sample_rate"] = rate
    settings["sense"] = settings["equalize"] | (
        {"gap": given["gap"]} if given["gap"] else {}
    )
    write_settings(description, settings)
    click.echo(f"Wrote {', '.join(map(str, [*files, description]))}")
    flags = f"--config {description} --out result.npz"
    if given["payload"]:
        flags += f" --payload received{given['payload'].suffix}"
    click.echo(f"Decode with: otfs-jax equalize RECEIVED {flags}")


def _warn_of_unused_options(given: setup.Options) -> None:
    setup.warn_of_other_pilots(given["pilot"])
    for name in "bits", "payload":
        if given[name]:
            setup.warn_unused(f"--{name} gives the frames", "frames", "seed")
