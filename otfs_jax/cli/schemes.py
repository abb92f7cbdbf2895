"""The curves of a `ber` run: which receivers and models, on which waveforms."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import otfs_jax as oj
from otfs_jax.cli import setup, values
from otfs_jax.cli.imports import imported_receiver
from otfs_jax.core.errors import InputError
from otfs_jax.receiver import catalog


def chosen_schemes(
    given: setup.Options,
    link: "oj.Link",
    code: "oj.MCS | float | None",
    hardware: "oj.Hardware | None",
) -> dict[str, Any]:
    """Each curve's label and scheme. This settles the option `receivers`."""
    from otfs_jax.simulation.presets import link_waveform, named_scheme

    added = _added_names(given, link, code)
    if not setup.is_set("receivers"):
        is_added = added or given["model"]
        usual = _default_names(given, link, code, hardware)
        given["receivers"] = ["mmse"] if is_added else usual
    waveforms = setup.waveforms(given)
    names = []
    for name in given["receivers"] + added:
        is_single = len(waveforms) == 1 or _has_its_waveform(name)
        names += [name] if is_single else [f"{each}:{name}" for each in waveforms]
    if "afdm" not in waveforms and any(name.startswith("afdm:") for name in names):
        setup.refuse_chirp_rates(given)

    def pilot(kind: str, link: "oj.Link") -> "oj.Pilot":
        return setup.pilot(given, kind, link.frame, link.channel)

    def scheme(name: str) -> "oj.Scheme":
        prefix, reference = values.split_waveform(name)
        if ":" not in reference:
            return named_scheme(name, link, pilot, given["max_delay"], code, hardware)
        receiver = imported_receiver(reference, "receivers")
        own = receiver if isinstance(receiver, oj.Scheme) else oj.Scheme(receiver)
        if prefix:
            return replace(own, waveform=link_waveform(prefix, link))
        frame = own.contract.own("frame", oj.Frame)
        return (
            replace(own, waveform=frame.waveform)
            if frame and len(waveforms) > 1
            else own
        )

    schemes: dict[str, Any] = {name: scheme(name) for name in names}
    for path in given["model"]:
        is_plain = path.stem not in schemes and len(set(given["model"])) == 1
        label = path.stem if is_plain else str(path)
        model = _model(path, given, link, code)
        if len(waveforms) > 1:
            model = oj.Scheme(model, waveform=model.frame.waveform)
        schemes[label] = model
    return schemes


def _has_its_waveform(name: str) -> bool:
    """Whether a receiver has one curve, whichever waveforms the run compares."""
    from otfs_jax.receiver.contract import Contract

    prefix, reference = values.split_waveform(name)
    if prefix:
        return True
    if ":" in reference:
        receiver = imported_receiver(reference, "receivers")
    elif name in catalog.CATALOG and catalog.CATALOG[name].function:
        receiver = catalog.CATALOG[name].load()
    else:
        return False
    if isinstance(receiver, oj.Scheme):
        if receiver.ofdm or receiver.waveform or receiver.pilot:
            return True
        receiver = receiver.receiver
    contract = Contract.of(receiver)
    traits = contract.traits
    return bool(traits.waveform or traits.is_limit or contract.own("frame", oj.Frame))


def _added_names(
    given: setup.Options, link: "oj.Link", code: "oj.MCS | float | None"
) -> list[str]:
    """The receivers that --estimator and --pilot stand for."""
    from otfs_jax.core.checks import one_of

    added = given["estimator"] or []
    for name in added:
        one_of("estimator", name, catalog.names_in(catalog.ESTIMATED))
    kind = given["pilot"]
    if kind == "superimposed" or (kind == "embedded" and not added):
        name = f"learned-{kind}" if link.channel.send_antennas else kind
        return [*added, name if code is None else f"turbo-{name}"]
    return added


def _default_names(
    given: setup.Options,
    link: "oj.Link",
    code: "oj.MCS | float | None",
    hardware: "oj.Hardware | None" = None,
) -> list[str]:
    if hardware is not None:
        return ["linearised", "detect" if code is None else "turbo-detect"]
    is_otfs = setup.waveforms(given) == ["otfs"]
    is_papers = is_otfs and not link.channel.send_antennas
    if code is not None:
        has_ofdm = is_papers and link.frame.guard == "cp"
        return ["mmse", *["ofdm-one-tap"] * has_ofdm, "turbo-detect", "outage-limit"]
    if is_papers:
        return given["receivers"]
    return [*catalog.GENERAL_RECEIVERS, *["matched-filter-bound"] * is_otfs]


def _model(
    path: Path, given: setup.Options, link: "oj.Link", code: "oj.MCS | float | None"
) -> Any:
    """A saved receiver, if its curve can share a figure with the others."""
    from otfs_jax.waveform.frame import waveform_name

    frame = link.frame
    model = oj.load_model(path)
    if not isinstance(model, oj.Receiver | oj.TunedMMSE):
        raise InputError(
            f"{path} holds a {type(model).__name__}. Save the Receiver that uses it."
        )
    name = waveform_name(model.frame.waveform)
    if name in setup.waveforms(given) and name != waveform_name(frame.waveform):
        frame = replace(frame, waveform=name)
    if code is None and (own := getattr(model, "code", None)):
        raise InputError(
            f"{path} has a code. Give the --mcs that it was trained with, or "
            f"--code-rate {own.rate!r}."
        )
    return oj.load_model(path, frame=frame)
