"""`otfs-jax train`."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import click

import otfs_jax as oj
from otfs_jax.cli import options, setup
from otfs_jax.cli.folder import run_folder


class _Task(NamedTuple):
    """What is trained, on which loss, and the defaults that suit it."""

    model: Any
    trainable: Any
    over: str
    snr: list[float]
    steps: int
    learning_rate: float


def _task(given: setup.Options, link: "oj.Link", delay: int, doppler: float) -> _Task:
    frame, name = link.frame, given["task"]
    if name == "noise" and given["estimator"] == "true-channel":
        snr = given["snr"] or [15.0]
        start = given["start_factor"] * oj.snr_to_noise_var(sum(snr) / len(snr))
        return _Task(oj.TunedMMSE(frame, start), None, "symbols", snr, 200, 0.1)
    kind = (
        given["pilot"]
        if given["pilot"] != "none"
        else "superimposed"
        if name == "receiver"
        else "embedded"
    )
    parts = (
        frame,
        link.qam,
        setup.pilot(given | {"max_delay": delay}, kind),
        delay,
        doppler,
    )
    if name == "receiver":
        model = oj.Receiver(
            *parts, rounds=given["rounds"], iterations=given["iterations"]
        )
        return _Task(model, None, "bits", [10, 14], 150, 0.08)
    if name == "estimator":
        model = oj.Receiver(
            *parts, estimator=oj.LearnedEstimator(delay, doppler), iterations=1
        )
        return _Task(model, None, "bits", [10, 18], 600, 0.03)
    estimator = (
        oj.ThresholdEstimator()
        if given["estimator"] == "threshold"
        else oj.LMMSEEstimator(delay, doppler)
    )
    model = oj.Receiver(*parts, estimator=estimator, iterations=1)
    return _Task(model, lambda model: model.tuning.noise, "symbols", [0, 30], 300, 0.1)


@click.command()
@click.argument(
    "task", default="estimator", type=click.Choice(["noise", "estimator", "receiver"])
)
@click.option(
    "--snr",
    type=options.Numbers(),
    metavar="DB[,DB]",
    help="Es/N0, or a range's two ends.  [default: set by the task]",
)
@click.option("--steps", type=int, help="Updates.  [default: set by the task]")
@click.option(
    "--learning-rate",
    type=float,
    help="Adam's first step size.  [default: set by the task]",
)
@click.option("--batch-size", default=16, help="Frames an update.")
@click.option(
    "--estimator",
    default="true-channel",
    type=click.Choice(["true-channel", "threshold", "lmmse"]),
    help="For `noise`: where the channel comes from.",
)
@click.option(
    "--start-factor",
    default=10.0,
    help="For `noise` with the true channel: the first σ² over the true one.",
)
@click.option("--rounds", default=3, help="For `receiver`: data-aided rounds.")
@click.option(
    "--iterations",
    default=2,
    help="For `receiver`: the detector's iterations after the last round.",
)
@click.option(
    "--also-profiles",
    type=options.Names(),
    help="Further profiles with fixed delays to train on.",
)
@options.seed
@click.option(
    "--out", default="trained", type=options.FOLDER, help="The folder for the results."
)
@options.overwrite
@options.config
@options.frame
@options.channel
@options.pilot(
    "none",
    "With none, `receiver` takes a superimposed pilot and the others an embedded one.",
)
@options.devices
def train(**given: Any) -> None:
    """Train through the equalizer, on simulated frames.

    \b
    noise      tunes the σ² of MMSE: one value with the true channel, or one for each SNR
    estimator  trains a channel estimator through the fixed MMSE equalizer (the default)
    receiver   trains the data-aided receiver's damping, variances, prior and pilot power

    Writes model.npz, loss.png and config.toml. If it is interrupted, the same command resumes.
    """
    import optax

    from otfs_jax.checks import real_number, whole_number

    writes, link = setup.start_jax(given), setup.link(given)
    others = [
        dataclasses.replace(link.channel, profile=name)
        for name in given["also_profiles"] or []
    ]
    links = [link, *(dataclasses.replace(link, channel=channel) for channel in others)]
    task = _task(
        given,
        link,
        max(setup.max_delay(given, each) for each in links),
        link.channel.max_doppler,
    )
    given |= {
        name: getattr(task, name)
        for name in ("snr", "steps", "learning_rate")
        if given[name] is None
    }
    rate = real_number("--learning-rate", given["learning_rate"], positive=True)
    schedule = optax.cosine_decay_schedule(
        rate, whole_number("--steps", given["steps"], 1), alpha=0.02
    )
    # A short memory of the gradient's size, which falls steeply as σ² nears its value.
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.95)
    )

    out, settings = given["out"], setup.settings(given)
    files = "training.npz", "model.npz", "loss.png"
    with (
        run_folder(given, settings, files, writes) as checkpoint,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "The loss or its gradient")
        result = oj.train(
            task.model,
            oj.link_loss(links, given["snr"], task.over),
            optimizer,
            given["steps"],
            batch_size=given["batch_size"],
            seed=given["seed"],
            trainable=task.trainable,
            checkpoint=checkpoint,
            notes=settings,
            progress=writes,
        )
    if not writes:
        return
    oj.save_model(out / "model.npz", result.model, settings)
    oj.save_figure(
        oj.plot_loss(
            result.losses, title=f"Training the {given['task']}: loss over {task.over}"
        ),
        out / "loss.png",
    )
    if not result.finished:
        raise ValueError(
            f"The loss stopped being finite after step {len(result.losses)}. {out / 'model.npz'} "
            "is the last good model. Try a lower --learning-rate."
        )
    tenth = max(len(result.losses) // 10, 1)
    click.echo(
        f"Loss: {result.losses[:tenth].mean():.4g} in the first tenth, "
        f"{result.losses[-tenth:].mean():.4g} in the last"
    )
    if isinstance(result.model, oj.TunedMMSE):
        click.echo(f"Tuned noise variance: {float(result.model.noise_var):.4g}")
    click.echo(f"Wrote model.npz, loss.png and config.toml to {out}")
