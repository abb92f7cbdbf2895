"""`otfs-jax ber`."""

from pathlib import Path
from typing import Any, NamedTuple

import click

import otfs_jax as oj
from otfs_jax.cli import hardware, options, setup, values
from otfs_jax.cli.command import Command
from otfs_jax.cli.folder import RunFiles, lock_folder, run_in_folder
from otfs_jax.cli.options import FILE, FOLDER, option
from otfs_jax.cli.schemes import chosen_schemes
from otfs_jax.cli.sweeps import SWEPT, sweep_of, with_sweeps
from otfs_jax.core import defaults
from otfs_jax.receiver import catalog

_SNR = defaults.SNR_DB
_RECEIVERS = options.unbroken(
    *(
        f"{group}: {', '.join(catalog.names_in(group))}."
        for group in (catalog.TRUE_CHANNEL, catalog.BLIND, catalog.BOUNDED)
    ),
    "Also those of --estimator. With a code the decoder follows any of them, and there "
    f"are also: {', '.join(catalog.names_in(catalog.CODED))}.",
    f"{catalog.HARDWARE}, detect and the data-aided ones are told it, and their baseline "
    f"is {', '.join(catalog.names_in(catalog.HARDWARE))}.",
    "Your own is package.module:name. A waveform may come first, as in afdm:detect.",
)


@with_sweeps
@click.command(cls=Command)
@option(
    "--snr DB,…",
    values.Numbers(values.DECIBELS),
    "Es/N0, as 6,10,14 or start:step:stop.",
    f"{_SNR.start}:{_SNR.step}:{_SNR[-1]}",
)
@click.option(
    "--ebn0/--no-ebn0",
    default=False,
    help="Read --snr as Eb/N0, which charges guards, pilots and the code.",
)
@option(
    "--receivers", values.Receivers(), _RECEIVERS, ",".join(catalog.PAPERS_RECEIVERS)
)
@option(
    "--estimator",
    values.Names(),
    options.unbroken(
        "Add MMSE with an embedded pilot and these: "
        f"{', '.join(catalog.names_in(catalog.ESTIMATED))}."
    ),
)
@option("--model", FILE, "Add a saved model. May be repeated.", multiple=True)
@option(
    "--frames", int, "Exactly this many frames a point.  [default: see --tolerance]"
)
@option(
    "--tolerance SHARE",
    values.SHARE,
    "Stop a point once half its 95% interval is within this share of its BER.",
    defaults.TOLERANCE,
)
@option(
    "--block-errors",
    int,
    f"With a code, stop a point once it has this many.  [default: {defaults.BLOCK_ERRORS}]",
)
@option("--max-frames", int, "Stop a point here at the latest.", defaults.MAX_FRAMES)
@options.seed
@option("--out", FOLDER, "The folder for the results.", "results")
@options.overwrite
@options.config
@options.frame
@options.code
@options.channel
@options.antennas
@hardware.options
@options.pilot(
    "none",
    "Add the data-aided receiver for this pilot: given the bounds, or with antennas blind.",
)
@option("--batch-size", int, "Frames a call. It changes the speed only.")
@options.devices
def ber(**given: Any) -> None:
    """Simulate bit and block error rates. The defaults are the paper's set-up.

    Writes ber.csv, ber.png and config.toml, and with a code bler.png. If it is interrupted,
    the same command resumes. With --pilot, --estimator or --model, the default for
    --receivers is mmse alone. Otherwise, with a code, it is mmse, turbo-detect, outage-limit
    and, for the guard cp, ofdm-one-tap. With antennas it is mmse, detect and matched-filter-bound,
    or with a code mmse, turbo-detect and outage-limit. Other waveforms get the same, without
    the matched-filter bound. With several waveforms, each receiver runs on each. With hardware
    the default is linearised, and detect or with a code turbo-detect.

    A number of the channel, the frame, the pilot, the code or the hardware may be a list, as in
    --speed 120,300,500 or --num-paths 1:1:8. Every combination is then run, into one table. The
    figure's horizontal axis is the list with the most values, which may be --snr.
    """
    from otfs_jax.simulation.sweep import grid_of

    setup.start_jax(given)
    lock_folder(given["out"])
    setup.settle_channel(given)
    sweep = sweep_of(given)
    cases = {tuple(at.values()): _case(given | at) for at in grid_of(sweep)}
    for name in "receivers", "qam":  # Their defaults follow from the other options.
        first, *others = (case.options[name] for case in cases.values())
        given[name] = first if all(other == first for other in others) else None

    def part(name: str) -> Any:
        def at(**swept: float) -> Any:
            return getattr(cases[tuple(swept.values())], name)

        return at if sweep else at()

    def simulate(checkpoint: Path) -> "list[oj.BerPoint]":
        return setup.call(
            oj.simulate_ber,
            given,
            link=part("link"),
            receivers=part("schemes"),
            snr_db=given["snr"],
            checkpoint=checkpoint,
            progress=setup.writes(),
            code=part("code"),
            hardware=part("hardware"),
            sweep=sweep,
        )

    files = RunFiles("counts.json", ("ber.csv", "bler.png"), "ber.png")
    points = run_in_folder(simulate, given, setup.settings(given, "batch_size"), files)
    if setup.writes():
        _report(points, given, _title(list(cases.values())))


class _Case(NamedTuple):
    """What the options stand for, once each has one value."""

    options: setup.Options
    link: "oj.Link"
    schemes: dict[str, Any]
    code: "oj.MCS | float | None"
    hardware: "oj.Hardware | None"


def _case(given: setup.Options) -> _Case:
    code = setup.coding(given)
    # The link carries one of the waveforms: AFDM, since it may have rates of its own.
    waveforms = setup.waveforms(given)
    carried = "afdm" if "afdm" in waveforms else waveforms[0]
    link = setup.link(given | {"waveform": carried} if len(waveforms) > 1 else given)
    radios = hardware.hardware_of(given)
    schemes = chosen_schemes(given, link, code, radios)
    if code is None:
        setup.warn_unused("there is no code", "block_errors")
    else:
        setup.warn_unused("with a code, --block-errors stops a point", "tolerance")
    link.frame.check_delay(max(link.channel.delays(link.frame)))
    return _Case(given, link, schemes, code, radios)


def _title_parts(case: _Case) -> list[list[str]]:
    """The words of each line of a figure's title."""
    given, link, _, code, radios = case
    m, n = link.frame.shape
    parts = [f"{m}×{n}", link.frame.guard.upper(), link.qam.name]
    if given["waveform"] and len(setup.waveforms(given)) == 1:
        parts.insert(0, given["waveform"].upper())
    if code is not None:
        parts.append(f"rate {code.rate if isinstance(code, oj.MCS) else code:.3g}")
    if given["num_paths"]:
        parts.append(f"{given['num_paths']} random paths")
    else:
        parts.append("own profile" if given["path_delays"] else given["profile"])
    model = link.channel
    parts.append(f"Doppler up to {model.max_doppler:.0f} Hz")
    more = [f"offset {model.doppler_offset:g} Hz"] * bool(model.doppler_offset)
    if model.send_antennas:
        more += [
            f"{model.receive_antennas} receive × {model.send_antennas} transmit antennas",
            f"{model.correlation or 'low'} correlation",
        ]
    if len(given["snr"]) == 1:
        more.append(
            f"${'E_b' if given['ebn0'] else 'E_s'}/N_0$ = {given['snr'][0]:g} dB"
        )
    return [parts, more, hardware.in_words(radios)]


def _title(cases: list[_Case]) -> str:
    """What all cases have in common."""
    lines = zip(*map(_title_parts, cases), strict=True)
    shared = ([p for p in line[0] if all(p in each for each in line)] for line in lines)
    return "\n".join(", ".join(parts) for parts in shared if parts)


def _report(points: "list[oj.BerPoint]", given: setup.Options, title: str) -> None:
    out = given["out"]
    plots = {"ber.png": oj.plot_ber}
    if any(point.bler is not None for point in points):
        plots = {"bler.png": oj.plot_bler} | plots
    labels = {name: label for name, label in SWEPT.items() if label}
    oj.write_ber_csv(out / "ber.csv", points)
    for name, plot in plots.items():
        figure = plot(points, title=title, labels=labels, ebn0=given["ebn0"])
        oj.save_figure(figure, out / name, dpi=300)
    click.echo(oj.format_ber_table(points))
    click.echo(f"\nWrote ber.csv, {', '.join(plots)} and config.toml to {out}")
