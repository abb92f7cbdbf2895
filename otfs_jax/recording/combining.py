"""Align and weigh the receive antennas, and set aside those that do not hear the frames.

As in fine synchronisation, each change is only a suggestion that decoding must bear out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from otfs_jax.channel.taps import apply_channel
from otfs_jax.recording.alignment import (
    LONGEST_LAG,
    correlation_profile,
    without_tones,
)
from otfs_jax.recording.correction import Place
from otfs_jax.recording.reception import POOR_BER, Demodulator, Reception
from otfs_jax.waveform.modem import modulate

_PASSES = 5
_UNEVEN = 2.0  # The ratio of two antennas' noise that is worth new weights.
_BETTER = 0.9  # Of the misfit.
_A_LITTLE_BETTER = 0.97
_NO_WORSE = 1.1
_LONGEST_STEP = 0.3  # Samples, as for the frame's own timing.
_CLEAN = 1e-5  # Of an antenna's power. Less noise than this is rounding.
_QUIET = 1e-2  # Of its power. Up to this, a stated σ² outweighs a measured one.
_ABSENT = 0.3  # Of the power that a given channel promises.
_NATS = 0.1  # A sample. Fitting noise gains about as much.
_LONGEST_WAIT = 64  # Frames.
_CORRELATED = 8192  # Samples of a frame.


@dataclass
class _Backoff:
    """Spaces out the tries of something costly for as long as they gain nothing."""

    failures: int = 0
    wait: int = 0

    def is_due(self) -> bool:
        self.wait -= 1
        return self.wait < 0

    def note(self, has_gained: bool) -> None:
        self.failures = 0 if has_gained else self.failures + 1
        self.wait = min(2 ** min(self.failures, 16) // 2, _LONGEST_WAIT)


def _channel_powers(found: Reception) -> Float[np.ndarray, " R"]:
    """The power that a frame's channel gives each antenna."""
    gains = np.abs(found.taps[..., ::16].astype(complex)) ** 2
    return gains.mean(-1).sum((1, 2))


class Combiner:
    """Takes frames in order, and learns each antenna's lag and weight.

    Args:
        demodulator: It has the method, and whatever is given of each frame.
        decode: Decodes the frame with this number at this place.
        read: A frame's samples `[R, T + 2 · margin]` at its place, with a margin.
        has_samples: Whether an antenna can be read at another time, as grids cannot.
    """

    def __init__(
        self,
        demodulator: Demodulator,
        decode: Callable[[int, Place], Reception],
        read: Callable[[Reception, int], np.ndarray],
        has_samples: bool,
    ) -> None:
        self._demodulator = demodulator
        self._decode = decode
        self._read = read
        self._has_samples = has_samples
        self._frame = demodulator.method.pilot.frame
        self._count = demodulator.method.receive_antennas or 1
        self._known: Place | None = None  # Where the antennas were last changed.
        self._was_decoded = False
        self._restarts = _Backoff()
        self._surveys = _Backoff()

    @cached_property
    def _pilot_samples(self) -> Complex[np.ndarray, "... T"]:
        return np.asarray(modulate(self._demodulator.method.pilot.grid(), self._frame))

    def with_known(self, place: Place) -> Place:
        """`place`, with the lags and weights that earlier frames showed."""
        if self._known is None:
            return place
        lags = self._known.lags or place.lags
        return replace(place, lags=lags, weights=self._known.weights)

    def review(self, found: Reception, origin: Place) -> Reception:
        """The frame that was `found` from `origin`, with its antennas combined at their best."""
        if self._count == 1:
            return found
        if self.with_known(origin) != origin:  # They changed within its batch.
            origin = self.with_known(origin)
            trial = self._decode(found.number, origin)
            found = trial if trial.misfit < _NO_WORSE * found.misfit else found
        first = found
        found = self._improved(found, self._surveys.is_due())
        is_sudden = self._was_decoded and not found.is_decoded
        if found.predicted_ber > POOR_BER and (self._restarts.is_due() or is_sudden):
            found = self._restarted(found, origin)
        if found.place.lags and not origin.lags:
            found = self._anchored(found, origin)
        self._was_decoded = found.is_decoded
        if not found.is_decoded:  # It is no guide to later frames.
            return found if found.misfit < first.misfit else first
        if found is not first:
            self._known = found.place
        return found

    def _weights(self, place: Place) -> Float[np.ndarray, " R"]:
        return np.array(place.weights or np.ones(self._count))

    def _restarted(self, found: Reception, origin: Place) -> Reception:
        """Decode a frame that an antenna may have spoiled at equal powers, and with fewer."""
        levels = self._read(found, 0).std(-1)
        weights = levels.max() / np.where(levels > 0, levels, np.inf)
        streams = self._demodulator.method.pilot.num_senders
        fewer = np.eye(self._count) if streams == 1 else 1 - np.eye(self._count)
        choices = [np.ones(self._count), *(x for x in fewer if x.sum() >= streams)]
        places = [
            replace(origin, weights=self._scaled(found, x * weights)) for x in choices
        ]

        trials = [self._decode(found.number, place) for place in places]
        # Noise can pass for a poor frame. It cannot pass for as much signal as a real one.
        best = max(trials, key=self._explained)
        cleanest = min(trials, key=lambda trial: trial.misfit)
        improved = [
            self._improved(each, True) for each in dict.fromkeys([best, cleanest])
        ]
        best = max(improved, key=self._explained)
        gain = self._explained(best) - self._explained(found)
        has_gained = gain > _NATS or (
            gain > -_NATS and best.misfit < _BETTER * found.misfit
        )
        has_gained &= best.is_decoded and (
            origin.certain or best.predicted_ber <= POOR_BER
        )
        self._restarts.note(has_gained)
        return best if has_gained else found

    def _explained(self, found: Reception) -> float:
        """Σ ln(power / noise) over the antennas: the log-likelihood that a sample gains."""
        powers = without_tones(self._read(found, 0)).var(-1)
        noise = self._noise(found)
        return float(np.log(np.maximum(powers[noise > 0] / noise[noise > 0], 1)).sum())

    def _anchored(self, found: Reception, origin: Place) -> Reception:
        """Decide which antenna is on time, where neither a preamble nor an estimate does.

        Through a given channel, a frame that is cut out a little early can pass for one
        with its data in other rows. But its guards then fit badly.
        """
        place = found.place
        if found.is_estimated or place.echoes is not None:
            return found
        weights = self._weights(place)
        lags = np.array(place.lags) + place.start - origin.start
        near = lags[(weights > 0) & (np.abs(lags) < self._frame.num_subcarriers)]
        shifts = set(np.round(near).tolist()) - {0}
        places = [
            replace(place, lags=tuple(np.subtract(place.lags, s).tolist()))
            for s in shifts
        ]

        def residual(trial: Reception) -> float:
            heard = apply_channel(trial.channel, trial.sent)
            return float(weights**2 @ np.var(self._read(trial, 0) - heard, axis=-1))

        return min(
            [found, *(self._decode(found.number, p) for p in places)], key=residual
        )

    def _scaled(self, found: Reception, weights: np.ndarray) -> tuple[float, ...]:
        """Weights on the scale of the first antenna in use, or of one with the stated σ²."""
        used = np.flatnonzero(weights)
        if not used.size:
            return found.place.weights
        if self._stated(found) and (noise := found.antenna_noise[used]).all():
            used = used[np.abs(np.log(noise / self._stated(found))).argsort()]
        return tuple((weights / weights[used[0]]).tolist())

    def _improved(self, found: Reception, is_due: bool) -> Reception:
        """Follow the suggestions for as long as they help. Lags are sought if that `is_due`."""
        if not (is_due or self._is_uneven(found) or 0 in found.place.weights):
            return found
        first = found
        for _ in range(_PASSES):
            for place, bar in self._suggestions(found, is_due):
                trial = self._decode(found.number, place)
                if trial.misfit >= bar * found.misfit and self._is_uneven(trial):
                    # An antenna that has just been moved or taken in has no weight yet.
                    weights = self._by_noise(trial, self._weights(place) > 0)
                    trial = self._decode(found.number, replace(place, weights=weights))
                if trial.misfit < bar * found.misfit:
                    found = trial
                    break
            else:
                break
            is_due = True
        if is_due:
            self._surveys.note(found.misfit < _BETTER * first.misfit)
        return found

    def _suggestions(self, found: Reception, is_due: bool) -> list[tuple[Place, float]]:
        """Other places, each with the share of the misfit that it must stay under."""
        place = found.place
        is_used = self._weights(place) > 0
        moves = self._moves(found, 0)
        near = 2 * max(found.delays) + 2
        if self._has_samples and (is_due or (np.isnan(moves) & is_used).any()):
            # A pilot alone would match other frames too.
            far = LONGEST_LAG if found.is_decoded else self._frame.num_samples // 2
            moves = self._moves(found, max(near, far * int(np.isnan(moves).any())))
        if not (np.abs(moves) <= near).any():  # Then this is no frame to go by.
            moves = np.where(is_used, 0.0, np.nan)
        hears = ~np.isnan(moves)
        stays = (moves == 0) | (is_used & (np.abs(moves) <= near))
        if (
            stays.sum() < self._demodulator.method.pilot.num_senders
            and not found.is_decoded
        ):
            hears, stays = hears | is_used, stays | is_used
        lags = np.array(place.lags or np.zeros(self._count))

        def moved(by: np.ndarray, antennas: np.ndarray) -> Place:
            is_new = (antennas != is_used).any() or self._is_uneven(found)
            weights = self._by_noise(found, antennas) if is_new else place.weights
            return replace(place, lags=tuple((lags + by).tolist()), weights=weights)

        options = []
        if (whole := np.nan_to_num(moves)).any():
            options.append((moved(whole, hears), _A_LITTLE_BETTER))
        if stays.any() and ((stays != is_used).any() or self._is_uneven(found)):
            bar = _A_LITTLE_BETTER if (stays & ~is_used).any() else _NO_WORSE
            options.append((replace(place, weights=self._by_noise(found, stays)), bar))
        errors = found.sync_errors
        fine = errors.antenna_slips - np.clip(
            errors.antenna_timing, -_LONGEST_STEP, _LONGEST_STEP
        )
        if is_due and self._has_samples and (fine * is_used).any():
            options.append((moved(fine * is_used, is_used), _A_LITTLE_BETTER))
        return options

    def _noise(self, found: Reception) -> Float[np.ndarray, " R"]:
        """Each antenna's noise, or 0 where it took no part."""
        noise = found.antenna_noise
        heard = _channel_powers(found)
        least = np.maximum(
            _CLEAN * heard, np.minimum(self._stated(found), _QUIET * heard)
        )
        return np.where(noise > 0, np.maximum(noise, least), 0)

    def _stated(self, found: Reception) -> float:
        """The σ² that the user states, or 0."""
        stated = self._demodulator.noise_vars
        return 0.0 if stated is None else float(stated.take(found.number, mode="clip"))

    def _is_uneven(self, found: Reception) -> bool:
        noise = self._noise(found) * self._weights(found.place) ** 2
        return bool(noise.max() > _UNEVEN * noise[noise > 0].min(initial=np.inf))

    def _by_noise(self, found: Reception, antennas: np.ndarray) -> tuple[float, ...]:
        """Weights that give these antennas equal noise: those of maximum-ratio combining."""
        noise = self._noise(found)
        if not noise[antennas].all():
            # Guess that a new antenna's SNR is as the others'.
            powers = self._read(found, 0).var(-1)
            shares = noise[noise > 0] / np.maximum(powers[noise > 0], 1e-300)
            noise = np.where(noise > 0, noise, powers * min(shares, default=1.0))
        noise = np.where(antennas & (noise > 0), noise, np.inf)
        return self._scaled(found, noise**-0.5)

    def _moves(self, found: Reception, reach: int) -> Float[np.ndarray, " R"]:
        """The whole samples by which each antenna is late, or NaN if it does not hear the frame."""
        last = max(found.delays) if found.is_estimated else 0
        samples = without_tones(self._read(found, reach + last))[:, last:]
        segment = self._frame.symbol_length
        moves = np.full(self._count, np.nan)
        references = self._references(found).astype(complex)[..., :_CORRELATED]
        for antenna, own in enumerate(samples):
            profile = np.zeros(2 * reach + last + 1)
            for reference in references[antenna]:
                part = own[: len(reference) + 2 * reach + last]
                profile += correlation_profile(reference, part, segment)
            covered = np.convolve(profile, np.ones(last + 1), "valid")
            if covered[reach] > 0.6 * covered.max():
                moves[antenna] = 0
            elif covered.any():
                # The middle of the starts that cover the most leaves room on both sides.
                near = covered.argmax() + np.arange(last + 1)
                near = near[near < len(covered)]
                best = near[covered[near] >= covered.max() * (1 - 1e-9)]
                moves[antenna] = best[len(best) // 2] - reach
        if not found.is_estimated:
            is_absent = self._read(found, 0).var(-1) < _ABSENT * _channel_powers(found)
            moves[is_absent & (moves == 0)] = np.nan
        return moves

    def _references(self, found: Reception) -> Complex[np.ndarray, "R _ T"]:
        """What each antenna should correlate with: what was sent, through any given channel."""
        sent = found.sent
        if found.is_decoded:  # The pilot would match other frames too.
            sent = sent - self._pilot_samples
        if found.is_estimated:
            return np.broadcast_to(sent, (self._count, *sent.shape))
        return np.asarray(apply_channel(found.channel, sent), complex)[:, None]
