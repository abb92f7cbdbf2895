"""`otfs-jax equalize`."""

from pathlib import Path
from typing import Any

import click

import otfs_jax as oj
from otfs_jax.cli import options, setup, values
from otfs_jax.cli.command import Command
from otfs_jax.cli.flags import respelled
from otfs_jax.cli.imports import imported_receiver
from otfs_jax.cli.options import FILE, option
from otfs_jax.core import defaults
from otfs_jax.core.errors import InputError
from otfs_jax.receiver.catalog import recording_names


def _plot(
    report: "oj.EqualizeReport", frame: "oj.Frame", qam: "oj.Constellation", path: Path
) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 4.2), layout="constrained")
    oj.plot_constellation(
        report.symbols, qam, left, title=f"Equalized symbols, EVM {report.evm:.1%}"
    )
    if report.channel is not None:
        oj.plot_channel(report.channel, frame, right, title="The first frame's channel")
    oj.save_figure(figure, path)


def _take_waveform(given: setup.Options) -> None:
    """Move the waveform in --receiver WAVEFORM:NAME to the option of that name."""
    waveform, name = values.split_waveform(given["receiver"])
    if waveform is None:
        return
    if setup.is_set("waveform") and setup.waveforms(given) != [waveform]:
        raise InputError(
            f"--receiver is {given['receiver']}, but --waveform is "
            f"{setup.waveforms(given)[0]}. Give only one waveform."
        )
    given.update(receiver=name, waveform=waveform)


def _receiver(name: str, frame: "oj.Frame | None") -> Any:
    """A receiver's name as the library spells it, or the model in a file or a module."""
    name = values.spelled(name, recording_names())
    if name in recording_names():
        return name
    if Path(name).is_file():
        return oj.load_model(name, frame=frame)
    return imported_receiver(name, "receiver") if ":" in name else name


@click.command(cls=Command)
@options.inputs
@option("--out", FILE, "The result, a .npz or .mat file.", required=True)
@option(
    "--receiver NAME|FILE",
    str,
    options.unbroken(
        f"{', '.join(recording_names())}, a saved model, or your own package.module:name. "
        f"With a code the default is {defaults.RECEIVER}."
    ),
    defaults.FILE_RECEIVER,
)
@option(
    "--payload",
    FILE,
    "Write the file that `transmit --payload` sent, if it arrived whole.",
)
@option(
    "--noise-var",
    float,
    "σ² on the file's scale.  [default: the file's noise_var, or an estimate]",
)
@option(
    "--bits NAME|FILE[:NAME]",
    str,
    "The true bits, for the BER.  [default: bits, if present]",
)
@options.data_order
@option(
    "--plot",
    FILE,
    "Draw the constellation and the channel to this .png, .pdf or .svg file.",
)
@options.overwrite
@options.config
@options.frame
@options.code
@options.recorded_antennas
@options.pilot(
    "none",
    "Estimate the channel from this pilot. With none, the file must give it.",
)
@option(
    "--max-doppler HZ",
    values.HERTZ,
    "Assume Jakes's spectrum up to this shift.  [default: infer it from each frame]",
)
@options.radio
@option(
    "--max-carrier-offset HZ",
    values.HERTZ,
    "Search this far for a preamble.  [default: the subcarrier spacing]",
)
@options.raw
@click.option(
    "--swap-iq",
    is_flag=True,
    default=None,
    help="I and Q are in each other's places, which mirrors the spectrum.",
)
@click.option(
    "--conjugate",
    is_flag=True,
    default=None,
    help="Q has the wrong sign, which mirrors it too.",
)
@option(
    "--q-delay SAMPLES", float, "Q is this much later than I, or earlier if negative."
)
@options.variable_names(*options.VARIABLES)
@option("--paths", FILE, "Another file that holds the paths or the taps.")
@option(
    "--delay-mode",
    options.DELAY_MODES,
    "How the channel treated delays between samples.",
)
def equalize(**given: Any) -> None:
    """Equalize the frames in INPUT: .npy, .npz, .mat, SigMF, .wav, .csv or raw IQ.

    Several antennas are combined: SigMF's channels, an axis of an array, or one INPUT each.

    Writes symbols, bits, llrs and each frame's predicted BER, and prints the EVM, and the BER
    if the true bits are known. With a code it adds each frame's message and CRC.
    It fails if no frame was decoded, or a payload is not whole. Any NAME may be FILE:NAME.
    """
    from otfs_jax.recording.methods import own_part

    plot = given["plot"]
    setup.lock_outputs(given["out"], plot, given["payload"])
    setup.check_plot(given)
    code = setup.coding(given)
    if code is not None and not setup.is_set("receiver"):
        given["receiver"] = defaults.RECEIVER
    _take_waveform(given)
    frame = setup.frame(given)
    qam = setup.qam(given)
    is_stated = setup.is_set(*setup.FRAME_KEYS) or given["waveform"]
    model = given["receiver"] = _receiver(
        given["receiver"], frame if is_stated else None
    )
    # A model brings its own frame, pilot and constellation.
    if not is_stated:
        frame = own_part(model, "frame", oj.Frame) or frame
    if not setup.is_set("qam", "labels"):
        qam = own_part(model, "qam", oj.Constellation) or qam
    if given["pilot"] == "none" and given["pilot_position"]:
        given["pilot"] = "embedded"
    setup.warn_of_other_pilots(given["pilot"])
    is_described = given["pilot"] != "none" or setup.send_antennas(given) is not None
    report = setup.call(
        oj.equalize_file,
        given,
        path=[given["input"], *given["others"]],
        frame=frame,
        qam=qam,
        pilot=setup.pilot(given, given["pilot"], frame) if is_described else None,
        preamble=setup.preamble(given),
        names=setup.variable_names(given, *options.VARIABLES),
        progress=True,
        code=code,
    )
    click.echo(respelled(str(report), equalize))
    if plot:
        _plot(report, frame, qam, plot)
    written = [given["out"], plot, report.payload_ok and given["payload"]]
    click.echo(f"Wrote {' and '.join(str(file) for file in written if file)}")
    if report.payload_ok is False:
        raise InputError(
            f"The payload did not arrive whole, so {given['payload']} was not written. The "
            "warnings name the blocks."
        )
    if report.failed:
        raise InputError(
            "No frame was decoded right. Mend what the warnings name, and run it again "
            "with --overwrite."
        )
