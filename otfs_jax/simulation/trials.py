"""One link with its receivers: checked, identified, and run on a batch of frames."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt

from otfs_jax.channel.noise import snr_to_noise_var
from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.hardware.radio import checked_power
from otfs_jax.parallel.bound import Bound
from otfs_jax.receiver.catalog import GENERAL_RECEIVERS, PAPERS_RECEIVERS
from otfs_jax.receiver.outside_jit import OutsideJit
from otfs_jax.receiver.wrappers import as_field, inference_mode
from otfs_jax.simulation import scoring
from otfs_jax.simulation.bounds import Reach
from otfs_jax.simulation.counts import swept_label
from otfs_jax.simulation.describe import describe, is_own_function
from otfs_jax.simulation.examination import examine
from otfs_jax.simulation.frames import Frames
from otfs_jax.simulation.presets import named_scheme
from otfs_jax.simulation.schemes import Scheme
from otfs_jax.simulation.scoring import Score
from otfs_jax.simulation.sweep import Case
from otfs_jax.storage.fingerprint import (
    fingerprint,
    numbers_as_arrays,
)
from otfs_jax.storage.runs import digest

Receivers = Sequence[str] | Mapping[str, Scheme | Callable[..., Any] | str]


def _as_schemes(case: Case) -> dict[str, Scheme]:
    _, link, receivers, code, hardware = case
    by_name = partial(named_scheme, code=code, hardware=hardware)
    is_papers_link = link.frame.waveform == "otfs" and not link.channel.send_antennas
    if receivers is PAPERS_RECEIVERS and not is_papers_link:
        receivers = GENERAL_RECEIVERS
    if not isinstance(receivers, Mapping):
        names = np.ravel(receivers).tolist()
        if not all(isinstance(name, str) for name in names):
            raise InputTypeError(
                "receivers has more than names. Give {label: receiver}."
            )
        receivers = {name: name for name in names}
    if not receivers:
        raise InputError("receivers is empty. Name at least one, such as 'mmse'.")

    def as_scheme(receiver: Any) -> Scheme:
        if isinstance(receiver, str):
            return by_name(receiver, link)
        if isinstance(receiver, Scheme) and isinstance(receiver.receiver, str):
            if receiver != Scheme(receiver.receiver, qam=receiver.qam):
                raise InputError(
                    f"The Scheme of {receiver.receiver!r} sets more than `qam`, but a name "
                    "brings all else along. Give the receiver itself, such as otfs_jax.mmse."
                )
            named = by_name(receiver.receiver, receiver.own_link(link))
            return replace(named, qam=receiver.qam)
        receiver = inference_mode(receiver)
        return receiver if isinstance(receiver, Scheme) else Scheme(as_field(receiver))

    return {name: as_scheme(each).coded(code, link) for name, each in receivers.items()}


def _is_described(part: Any) -> bool:
    """Whether `describe` tells all that `part` does, since none of it is the user's."""
    if isinstance(part, Scheme) and is_own_function(part.receiver):
        part = part.pilot
    return '"custom"' not in json.dumps(describe(part))


def _as_drawn(key: Any, channel: Any) -> tuple[Any, Any]:
    return jax.random.key_data(key), channel


class Trials:
    """The receivers of one `Case`, ready to be run.

    Attributes:
        given: Each receiver's scheme, as it was asked for.
        schemes: The same as they are run.
        functions: What the user's code computes, where a description does not tell.
    """

    def __init__(
        self, case: Case, seed: int, snrs: Float[np.ndarray, " count"], ebn0: bool
    ) -> None:
        self.swept = case.swept
        self.link = link = case.link
        self.given = _as_schemes(case)
        self.schemes = {name: each.for_decoder() for name, each in self.given.items()}
        self._frames = Frames(link, seed)
        self._real = np.finfo(link.precision).dtype
        energies = [
            s.energy_per_bit(link) if ebn0 else 1 for s in self.schemes.values()
        ]
        self._hardware = hardware = case.hardware
        noise_vars = snr_to_noise_var(snrs) * checked_power(hardware)
        self._noise_vars = np.outer(energies, noise_vars).astype(self._real)

        self.functions: dict[str, str] = {}
        self._compiled: dict[str, Scheme] = {}
        self._code: list[str] = []
        self._outside: dict[str, OutsideJit] = {}
        if not _is_described(link.channel):
            key = jax.eval_shape(jax.random.key, 0)
            self.functions["channel"] = fingerprint(self._frames.channel_of, key)
        if hardware is not None and hardware.amplifier and not _is_described(hardware):
            sent = jax.ShapeDtypeStruct((link.frame.num_samples,), link.precision)
            self.functions["amplifier"] = fingerprint(hardware.amplifier, sent)
            self._code.append(self.functions["amplifier"])
        for name, scheme in self.schemes.items():
            if _is_described(scheme):
                self._compiled[name] = numbers_as_arrays(scheme, self._real)
                continue
            found = examine(f"The receiver {name}", scheme, link.bare, self._frames)
            self.functions[f"receiver {name}"] = found.identity
            if isinstance(found.form, OutsideJit):
                self._outside[name] = found.form
            else:
                self._compiled[name] = found.form
                self._code.append(found.code)

        reach = Reach(link)
        the = f"At {swept_label(self.swept)}, the" if self.swept else "The"
        for name, scheme in self.schemes.items():
            reach.warn_if_beyond(scheme, f"{the} receiver {name}")

    @property
    def is_slow(self) -> bool:
        """Whether a frame takes so long that a call should hold few."""
        is_dense = any(s.contract.traits.is_dense for s in self.schemes.values())
        return is_dense or bool(self._outside)

    def settings(self) -> dict[str, Any]:
        """JSON that a checkpoint of another link or other receivers would not share."""
        schemes = self.schemes
        return {
            "list of receivers": list(schemes),
            **describe(self.link),
            **({"hardware": describe(self._hardware)} if self._hardware else {}),
            **{
                f"receiver {name}": [digest(s), describe(s)]
                for name, s in schemes.items()
            },
        }

    def scores(
        self,
        indices: UInt[np.ndarray, " frames"],
        active: Bool[np.ndarray, "schemes snrs"],
    ) -> Score:
        """The scores `[frames, schemes, SNRs]` of these frames, where they are `active`."""
        shape = (len(indices), *active.shape)
        scores = [np.full(shape, zero) for zero in Score()]
        link = self.link.bare
        names = list(self.schemes)
        rows = [names.index(name) for name in self._compiled]
        if active[rows].any():
            fixed = list(self._compiled.values()), self._noise_vars[rows], active[rows]
            work = Bound(
                scoring.score_frame,
                link,
                self._hardware,
                *fixed,
                code=" ".join(self._code),
            )
            for all_of, own in zip(
                scores, self._frames.map(work, indices), strict=True
            ):
                all_of[:, rows] = own

        points = [(i, j) for i, j in np.argwhere(active) if names[i] in self._outside]
        if points:  # With several processes, each runs them all.
            keys, channels = self._frames.map(Bound(_as_drawn), indices)
            for n, words in enumerate(keys):
                key = jax.random.wrap_key_data(words)
                channel = channels.with_taps(channels.taps[n])
                for i, j in points:
                    frame = link, self._hardware, self._noise_vars[i, j], key, channel
                    run = self._outside[names[i]].run
                    score = run(scoring.score_point, self.schemes[names[i]], *frame)
                    for all_of, own in zip(scores, score, strict=True):
                        all_of[n, i, j] = own
        return Score(*scores)
