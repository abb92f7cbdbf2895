"""`otfs-jax train`."""

import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

import otfs_jax as oj
from otfs_jax.cli import hardware, options, setup, tasks, values
from otfs_jax.cli.command import Command
from otfs_jax.cli.console import say
from otfs_jax.cli.flags import flag
from otfs_jax.cli.folder import RunFiles, lock_folder, run_in_folder, stored_settings
from otfs_jax.cli.options import FILE, FOLDER, option
from otfs_jax.core import defaults
from otfs_jax.core.errors import InputError
from otfs_jax.core.limits import check_total

_FILES = RunFiles("training.npz", ("model.npz",), "loss.png")
_VALIDATION_SIZE = 256
_MAX_GRADIENT = 1.0  # Of a coded frame. One that is not chaotic mostly stays below it.
# In nats. A coin toss scores ln 2 = 0.69 a bit, and a pilot alone explains up to half the power.
_GUESSING = {"adapt": 0.65, "amplifier": -0.7}
_FILE_OPTIONS = ("data", "bits", "samples_name", "grid_name", "held_out", "data_order")
_SIMULATION_OPTIONS = (
    *("snr", "also_profiles", "profile", "delay_spread", "path_delays", "path_powers"),
    *("max_doppler", "speed", "carrier", "fading", "delay_mode", "correlation"),
    *("num_paths", "doppler_offset", "doppler_rate"),
    *("send_powers", "send_doppler_offsets"),
    *hardware.KEYS,
)
_AMPLIFIER_OPTIONS = "memory", "preamble_length", "frames_per_preamble", "sample_rate"
_FROM_FILES = "adapt", "amplifier"
_CODE_OPTIONS = ("code_rate", "mcs", "mcs_table")
_LINK_OPTIONS = (
    *setup.FRAME_KEYS,
    *setup.PILOT_KEYS["embedded"],
    *("qam", "labels", "pilot", "max_delay", "pilot_power", "rounds", "iterations"),
    *("receive_antennas", "send_antennas"),
)


def _unused_options(given: setup.Options) -> tuple[str, ...]:
    """The options that mean nothing to this run. Typing one is an error or a warning."""
    if given["task"] == "prior":
        unused = _FILE_OPTIONS + _SIMULATION_OPTIONS + _LINK_OPTIONS + _CODE_OPTIONS
        reason = "`prior` draws random channels of its own"
    elif given["task"] not in _FROM_FILES:
        unused = _FILE_OPTIONS + _CODE_OPTIONS
        reason = "only `adapt` and `amplifier` learn from a file or through a decoder"
    elif given["data"] or given["task"] == "amplifier":
        unused = _SIMULATION_OPTIONS
        reason = "with --data no channel is simulated, and no hardware"
    else:
        unused = _FILE_OPTIONS
        reason = "it describes the file that --data names"
    for name in unused:
        if setup.typed(name) or (name == "data" and given[name]):
            raise InputError(
                f"{flag(name)} would have no effect: {reason}. Leave it out."
            )
    if given["task"] != "noise":
        setup.warn_unused("it is for the task `noise`", "estimator", "start_factor")
    if given["task"] in ("noise", "estimator", "amplifier"):
        setup.warn_unused("it is for `adapt` and `receiver`", "rounds", "iterations")
    if given["task"] != "amplifier":
        setup.warn_unused("it is for the task `amplifier`", *_AMPLIFIER_OPTIONS)
        unused += _AMPLIFIER_OPTIONS
    return unused


def _earlier_steps(given: setup.Options) -> int | None:
    """The steps of a shorter run in the folder, which this one extends. This settles `restarts`."""
    stored = stored_settings(given["out"], _FILES)
    steps = stored.get("steps")
    if given["overwrite"] or not isinstance(steps, int) or steps > given["steps"]:
        return None
    is_longer = steps < given["steps"]
    if is_longer or not setup.typed("restarts"):
        setup.warn_unused("the run that is extended decides them", "restarts")
        given["restarts"] = [*stored.get("restarts", []), *[steps] * is_longer]
    return steps if is_longer else None


def _optimizer(given: setup.Options) -> Any:
    import optax

    from otfs_jax.core.checks import real_number, whole_number

    rate = real_number("learning_rate", given["learning_rate"], positive=True)
    steps = whole_number("steps", given["steps"], 1)
    restarts = [whole_number("restarts", step, 1) for step in given["restarts"] or []]
    lengths = [end - start for start, end in pairwise([0, *restarts, steps])]
    if min(lengths) < 1:
        raise InputError(f"--restarts is {restarts}. Give rising steps below {steps}.")
    decays = [optax.cosine_decay_schedule(rate, n, alpha=0.02) for n in lengths]
    schedule = optax.join_schedules(decays, restarts)
    # A short memory of the gradient's size, which falls steeply as σ² nears its value.
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.95))


def _summary(result: "oj.Training") -> str:
    scores = result.validation_losses
    if not len(scores):
        tenth = max(len(result.losses) // 10, 1)
        return (
            f"Loss: {result.losses[:tenth].mean():.4g} in the first tenth, "
            f"{result.losses[-tenth:].mean():.4g} in the last"
        )
    first = f"Validation loss: {scores[0]:.4g} at step {result.validation_steps[0]}"
    if result.best_step == result.validation_steps[0]:
        return f"{first}. Training did not lower it, so that model is kept."
    best = scores[result.validation_steps == result.best_step][0]
    return (
        f"{first}, and {best:.4g} at step {result.best_step}, which is the model kept"
    )


@click.command(cls=Command)
@click.argument("task", default="adapt", type=values.Choice(list(tasks.DEFAULTS)))
@option(
    "--data",
    FILE,
    "For `adapt` and `amplifier`: learn from the frames in this file, and simulate none.",
)
@option(
    "--bits NAME|FILE", str, "With --data: the bits that were sent.  [default: bits]"
)
@option(
    "--memory SAMPLES", int, "For `amplifier`: how long its memory is.  [default: 0]"
)
@option(
    "--preamble-length SAMPLES",
    int,
    "For `amplifier`: find the frames after the preamble that `transmit` sends.",
)
@option("--frames-per-preamble", int, "Likewise.  [default: count them]")
@option(
    "--sample-rate HZ",
    values.HERTZ,
    "For `amplifier`: the recording's rate.  [default: the file's own, or the frame's]",
)
@options.data_order
@options.variable_names("samples", "grid")
@option(
    "--held-out SHARE",
    values.SHARE,
    f"With --data: the last frames' share that only validates.  [default: {defaults.HELD_OUT}]",
)
@option(
    "--snr DB[,DB]",
    values.Numbers(values.DECIBELS),
    "Es/N0, or a range's two ends.  [default: set by the task]",
)
@option("--steps", int, "Updates.  [default: set by the task]")
@option(
    "--restarts STEP,…",
    values.Numbers(values.COUNT),
    "Start a new decay of the learning rate after these steps. Extending a run adds one.",
)
@option("--learning-rate", float, "Adam's first step size.  [default: set by the task]")
@option("--batch-size", int, "Examples an update.  [default: set by the task]")
@option(
    "--validation-size",
    int,
    "Examples that pick the best model, or 0 for the last.  [default: 256, or all held out]",
)
@option(
    "--estimator",
    values.Choice(["true-channel", "threshold", "lmmse"]),
    "For `noise`: where the channel comes from.",
    "true-channel",
)
@option(
    "--start-factor",
    float,
    "For `noise` with the true channel: the first σ² over the true one.",
    10.0,
)
@option(
    "--rounds",
    int,
    "For `adapt` and `receiver`: data-aided rounds.  [default: set by the task]",
)
@option(
    "--iterations", int, "For those: the detector's iterations after the last round."
)
@option(
    "--also-profiles",
    values.Names(as_typed=True),  # As stored checkpoints have them.
    "Further profiles with fixed delays to train on.",
)
@options.seed
@option("--out", FOLDER, "The folder for the results.", "trained")
@options.overwrite
@options.config
@options.frame
@options.code
@options.channel
@options.antennas
@hardware.options
@options.pilot(
    "none",
    "With none: embedded, but superimposed for `receiver`, several antennas or another waveform.",
)
@options.devices
def train(**given: Any) -> None:
    """Train through the equalizer, on simulated frames or on your own.

    \b
    adapt      fine-tunes the blind receiver to one link or site (the default),
               with a code through the decoder
    amplifier  learns a transmitter's amplifier from --data and its bits, or with
               a code from the frames whose CRC holds
    prior      trains the package's weights from nothing, on random channels
    noise      tunes the σ² of MMSE: one value with the true channel, or one for each SNR
    estimator  trains an estimator that knows the bounds, through the fixed MMSE equalizer
    receiver   trains the damping, variances, prior and pilot power of one that knows the bounds

    Writes model.npz, loss.png and config.toml. If it is interrupted, the same command resumes.
    With more --steps, it extends the run in --out.
    """
    unused = _unused_options(given)
    setup.start_jax(given)
    lock_folder(given["out"])
    setup.settle_channel(given)
    code = setup.coding(given) if given["task"] in _FROM_FILES else None
    given = tasks.with_defaults(given, code)
    if given["task"] != "prior":
        pairs = (given["receive_antennas"] or 1) * (given["send_antennas"] or 1)
        samples = given["batch_size"] * pairs * setup.frame(given).num_samples
        check_total("samples in a batch", samples, "batch_size")
    earlier = _earlier_steps(given)
    optimizer = _optimizer(given)
    task = tasks.make_task(given, code)
    validation_size = given["validation_size"]
    if validation_size is None and not given["data"]:
        validation_size = _VALIDATION_SIZE

    out = given["out"]
    settings = setup.settings(given, *unused)

    def fit(checkpoint: Path) -> "oj.Training":
        if earlier and setup.writes():
            say(
                f"Extending the run in {out} from {earlier} to {given['steps']} steps. The "
                f"learning rate starts a new decay over the {given['steps'] - earlier} added ones."
            )
        return oj.train(
            task.model,
            task.loss,
            optimizer,
            given["steps"],
            batch_size=given["batch_size"],
            seed=given["seed"],
            trainable=task.trainable,
            validation_size=validation_size,
            checkpoint=checkpoint,
            notes={k: v for k, v in settings.items() if k != "restarts"},
            progress=setup.writes(),
            max_gradient=None if code is None else _MAX_GRADIENT,
        )

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The loss or its gradient")
        warnings.filterwarnings("ignore", "The optimiser is not the one")
        extended = ("steps", "restarts") if earlier else ()
        result = run_in_folder(fit, given, settings, _FILES, extended)
    if not setup.writes():
        return
    oj.save_model(out / "model.npz", result.model, settings)
    title = f"otfs-jax train {given['task']}: {task.measure}"
    oj.save_figure(oj.plot_loss(result, title=title), out / "loss.png")
    if not result.finished:
        raise InputError(
            f"The loss stopped being finite after step {len(result.losses)}. {out / 'model.npz'} "
            "is the best model before that. Try a lower --learning-rate."
        )
    click.echo(_summary(result))
    best = min(result.validation_losses, default=result.losses[-1])
    if given["data"] and best > _GUESSING[given["task"]]:
        raise InputError(
            f"The model does no better than guessing on {given['data']}. Check that the "
            "bits belong to these frames, or that their CRCs hold, and the frame, pilot and "
            "constellation."
        )
    if isinstance(result.model, oj.TunedMMSE):
        click.echo(f"Tuned noise variance: {float(result.model.noise_var):.4g}")
    click.echo(f"Wrote model.npz, loss.png and config.toml to {out}")
