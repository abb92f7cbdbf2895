"""A search for preambles in time and frequency."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from otfs_jax.core.errors import InputError
from otfs_jax.recording.alignment import blind_lags
from otfs_jax.recording.conditioning import Signal
from otfs_jax.recording.correction import Place, as_dc_offset, on_pilots_carrier
from otfs_jax.recording.echoes import EchoFitter
from otfs_jax.recording.matching import Matcher
from otfs_jax.recording.sparse_echoes import SHORT, fit_sparse_echoes
from otfs_jax.waveform.pilots import EmbeddedPilot

_CHUNK = 2**12  # Samples searched at once.
_LEAST = 2**10  # Enough for their mean to be the DC offset.
_GROUP = 64  # Carrier offsets searched at once.
_FALSE_ALARMS = 1e-11  # The chance that noise passes for a preamble, at each try.
_FRACTIONS = np.arange(4) / 4  # Of a sample, at which a preamble is looked for.
_RIVAL = 0.6  # Of the best score.
# Likewise, on whole samples. Between two, a score is 2.5 times as high.
_NO_RIVAL = 0.15
_MOST_RIVALS = 8
# A short preamble's echoes are fitted together wherever one has this many times the mean
# score of noise, and fitted finely where that gives this many nats.
_CANDIDATE = 5.0
_PROMISING = 12.0
_PLAIN = (
    22.0  # With this many times the mean score of noise, one echo places the frame.
)
_ANTENNA_NATS = 3.0  # What a further antenna must show before it adds to the evidence.


class _Peak(NamedTuple):
    time: float
    carrier_offset: float
    score: float


def checked_preamble(preamble: np.ndarray) -> Complex[np.ndarray, " L"]:
    """A preamble as a complex vector with a peak of 1, or an error."""
    is_vector = preamble.size >= 16 and preamble.size == max(preamble.shape)
    if not is_vector or not np.isfinite(preamble).all() or not np.ptp(preamble):
        raise InputError(
            f"The preamble has shape {preamble.shape}. Give a vector of 16 or "
            "more finite samples, not all the same."
        )
    return preamble.ravel().astype(complex) / np.abs(preamble).max()


class PreambleSearch:
    """Finds each preamble in a signal, and the places that its frame could have.

    Args:
        signal: The signal.
        preamble: The samples that were sent.
        max_delay: The frame is placed so that its echoes have delays up to this.
        reach: The largest carrier offset to try, in hertz.
        pilot: An embedded pilot that helps to tell the carrier offset, if any.
    """

    def __init__(
        self,
        signal: Signal,
        preamble: np.ndarray,
        max_delay: int,
        reach: float,
        pilot: EmbeddedPilot | None,
    ) -> None:
        preamble = checked_preamble(preamble)
        self.length = len(preamble)
        self._preamble = preamble
        self._signal = signal
        self._max_delay = max_delay
        self._reach = reach
        self._pilot = pilot
        self._fitter = EchoFitter(signal, preamble, max_delay)
        self._scores = Matcher(preamble, signal.frame.sample_rate).scores
        # An offset of this much turns the phase once over the preamble.
        self._width = signal.frame.sample_rate / self.length
        # A pilot cannot tell offsets apart that differ by this much.
        self._alias = 2 * signal.frame.doppler_limit
        self._searched = range(0)
        self._hits = np.empty(0, int)
        self._lags: tuple[float, ...] = ()
        self._is_aligned = not signal.receive_antennas
        self._reference: int | None = None
        self._placed = 0

    def next_hit(self, position: int) -> int | None:
        """The first time from `position` on at which a preamble shows. It never goes back."""
        while position + self.length <= self._signal.length:
            if position not in self._searched:
                self._search_from(position)
            later = self._hits[self._hits >= position]
            if later.size:
                return int(later[0])
            position = self._searched.stop
        return None

    def place(self, hit: int) -> Place:
        """The likeliest place of the frame whose preamble shows at `hit`, with its rivals."""
        self._placed += 1
        if not self._is_aligned and self._placed.bit_count() == 1:
            self._align(hit)
        first = hit - 2
        offsets = self._offsets(min(self._width / 6, self._alias / 4))
        samples = self._read(first, 2 * self.length + self._max_delay + 4)
        layers = self._scores(samples, _FRACTIONS, offsets, _NO_RIVAL).mean(1)
        scores = np.moveaxis(layers, 0, -1).reshape(len(offsets), -1)
        times = first + np.arange(scores.shape[1]) / len(_FRACTIONS)

        peaks = self._peaks(scores, times, offsets)
        if self.length < SHORT and peaks[0].score < _PLAIN / self.length:
            peaks = self._by_all_echoes(samples, first, peaks)
        if len(peaks) > 1 and self._pilot is not None:
            peaks = self._with_pilot(peaks, scores, times, offsets) or peaks
        # Among equals, the smaller offset is the likelier.
        limit = self._reach or 1.0
        peaks.sort(key=lambda p: p.score * (0.05 * (p.carrier_offset / limit) ** 2 - 1))
        best, *rivals = map(self._place_of, peaks)
        return replace(best, rivals=tuple(rivals))

    def _align(self, hit: int) -> None:
        """Line the antennas up with the first to show a preamble, or each would show its own."""
        if self._reference is None:
            samples = self._read(hit, self.length + self._max_delay + 1)
            offsets = self._offsets(self._width / 2)
            scores = self._scores(samples, _FRACTIONS[:1], offsets)[0]
            self._reference = int(scores.max((1, 2)).argmax())
        plain = self._signal.aligned(())
        lags = blind_lags(plain, hit, self._reference, self._max_delay)
        self._is_aligned = None not in lags
        known = self._lags or [0.0] * len(lags)
        moved = tuple(
            float(old or new or 0) for old, new in zip(known, lags, strict=True)
        )
        if any(moved) and moved != self._lags:
            self._lags = moved
            self._signal = plain.aligned(moved)
            self._searched = range(0)

    def _read(self, first: int, count: int) -> np.ndarray:
        """Samples `[R, count]` without their DC offsets, which would hide a preamble."""
        samples = np.atleast_2d(self._signal.read(first, count))
        inside = slice(
            max(math.ceil(self._signal.first) - first, 0),
            math.floor(self._signal.length) - first,
        )
        shape = self._signal.dc_shape(first, count)[inside]
        samples[:, inside] -= np.outer(
            np.mean(samples[:, inside] * shape.conj(), 1), shape
        )
        return samples

    def _offsets(self, step: float) -> Float[np.ndarray, " offsets"]:
        count = math.ceil(self._reach / step)
        return np.linspace(-self._reach, self._reach, 2 * count + 1)

    def _search_from(self, first: int) -> None:
        size = 2 ** (3 * self.length).bit_length()
        # A preamble often follows a frame at once, and the frame after it needs no search.
        if self._searched and first == self._searched.stop:
            size = max(_CHUNK, 2 * size)
        size = min(max(size, _LEAST), 2 ** int(self._signal.length).bit_length())
        samples = self._read(first, size)
        offsets = self._offsets(self._width / 2)
        best = np.zeros(size - self.length + 1)
        best_offsets = np.zeros_like(best)
        for group in np.array_split(offsets, math.ceil(len(offsets) / _GROUP)):
            for scores in self._scores(samples, _FRACTIONS[::2], group).max(1):
                if self.length < SHORT:
                    is_better = scores.max(0) > best
                    best_offsets[is_better] = group[scores.argmax(0)[is_better]]
                best = np.maximum(best, scores.max(0))
        # For noise, P(score > s) = (1 − s)^(L − 1).
        threshold = 1 - _FALSE_ALARMS ** (1 / (self.length - 1))
        self._searched = range(first, first + len(best))
        is_hit = best > threshold
        if self.length < SHORT:
            is_hit[self._echo_hits(samples, best, best_offsets, is_hit)] = True
        self._hits = first + np.flatnonzero(is_hit)

    def _echo_hits(
        self,
        samples: np.ndarray,
        scores: np.ndarray,
        offsets: np.ndarray,
        is_hit: np.ndarray,
    ) -> np.ndarray:
        """The starts at which several echoes together show the preamble, though none does."""
        near = sliding_window_view(
            np.pad(scores, self._max_delay), 2 * self._max_delay + 1
        )
        starts = np.flatnonzero((scores > _CANDIDATE / self.length) & ~is_hit)
        starts = starts[scores[starts] >= near[starts].max(1)]
        rough = self._evidence(samples, starts, offsets[starts, None], 0.0)
        starts = starts[rough[:, 0] > _PROMISING]
        *_, evidence = self._refined(samples, starts, offsets[starts])
        return starts[evidence > -math.log(_FALSE_ALARMS)]

    def _evidence(
        self,
        samples: np.ndarray,
        starts: np.ndarray,
        offsets: np.ndarray,
        fraction: float,
    ) -> Float[np.ndarray, "starts offsets"]:
        """The nats by which the echoes round each start show the preamble, at its own offsets."""
        windows = sliding_window_view(samples, self.length, axis=1)[:, starts, None]
        cycles = offsets[..., None] / self._signal.frame.sample_rate
        turned = windows * np.exp(-2j * np.pi * cycles * np.arange(self.length))
        fit = fit_sparse_echoes(turned, self._preamble, self._max_delay + 1, fraction)
        return np.maximum(fit.evidence - _ANTENNA_NATS, 0).sum(0) + _ANTENNA_NATS

    def _refined(
        self, samples: np.ndarray, starts: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time and the offset near each of these with the most evidence, and that."""
        grids = offsets[:, None] + self._width * np.linspace(-0.4, 0.4, 13)
        grids = grids.clip(-self._reach, self._reach)
        fractions = np.array([0, -0.25, 0.25, -0.5, 0.5])
        layers = np.stack(
            [self._evidence(samples, starts, grids, f) for f in fractions]
        )
        rows = np.arange(len(starts))
        layer = layers.max(2).argmax(0)
        evidence = layers[layer, rows]
        tops = [
            _summit(g, e, int(e.argmax())) for g, e in zip(grids, evidence, strict=True)
        ]
        return starts + fractions[layer], np.array(tops), evidence.max(1)

    def _by_all_echoes(
        self, samples: np.ndarray, first: int, peaks: list[_Peak]
    ) -> list[_Peak]:
        """The peaks that hold up, with the evidence of all their echoes as their score."""
        times, offsets, _ = np.transpose(peaks)
        starts = np.floor(times - first + 0.4).astype(int)
        starts = starts.clip(0, samples.shape[1] - self.length)
        times, offsets, evidence = self._refined(samples, starts, offsets)
        kept: list[_Peak] = []
        for i in np.argsort(-evidence):
            peak = _Peak(float(first + times[i]), float(offsets[i]), float(evidence[i]))
            if peak.score >= _RIVAL * evidence.max() and self._is_new(peak, kept):
                kept.append(peak)
        return kept

    def _is_new(self, peak: _Peak, others: list[_Peak]) -> bool:
        return all(
            abs(peak.carrier_offset - other.carrier_offset) > self._alias / 4
            or abs(peak.time - other.time) > self._max_delay + 1
            for other in others
        )

    def _peaks(
        self, scores: np.ndarray, times: np.ndarray, offsets: np.ndarray
    ) -> list[_Peak]:
        """The best match, and those nearly as good that are not just its echoes.

        A chirp has several, since it matches as well a sample later at another offset.
        """
        apart = min(0.45 * self._width, 0.8 * self._alias)
        left = np.where(scores >= _RIVAL * scores.max(), scores, -1)
        peaks: list[_Peak] = []
        while left.max() >= 0 and len(peaks) < _MOST_RIVALS:
            row, column = np.unravel_index(left.argmax(), left.shape)
            offset = _summit(offsets, scores[:, column], int(row))
            peaks.append(_Peak(float(times[column]), offset, float(left[row, column])))
            near = np.abs(times - times[column]) <= self._max_delay + 1
            left[np.ix_(np.abs(offsets - offsets[row]) <= apart, near)] = -1
        return peaks

    def _with_pilot(
        self,
        peaks: list[_Peak],
        scores: np.ndarray,
        times: np.ndarray,
        offsets: np.ndarray,
    ) -> list[_Peak]:
        """The peaks at the carrier offsets that the pilot allows, where they still match."""
        assert self._pilot is not None
        places = [self._place_of(peak) for peak in peaks]
        moved = on_pilots_carrier(self._signal, places, self._pilot)
        kept: list[_Peak] = []
        for peak, place in zip(peaks, moved, strict=True):
            offset = place.carrier_offset
            near = np.flatnonzero(np.abs(times - peak.time) <= 2)
            row = scores[np.abs(offsets - offset).argmin(), near]
            time = float(times[near[row.argmax()]])
            moved_peak = _Peak(time, offset, float(row.max()))
            if self._is_new(moved_peak, kept) and row.max() >= _RIVAL * scores.max():
                kept.append(moved_peak)
        return kept

    def _place_of(self, peak: _Peak) -> Place:
        echoes, dc_offsets = self._fitter.fit(
            peak.time, peak.carrier_offset, self._lags
        )
        start = echoes.middle_start(self._lags)
        return Place(
            start,
            peak.carrier_offset,
            dc_offset=as_dc_offset(dc_offsets),
            echoes=echoes,
            lags=self._lags,
        )


def _summit(points: np.ndarray, values: np.ndarray, index: int) -> float:
    """The top of the parabola through a local maximum and its neighbours."""
    if not 0 < index < len(points) - 1:
        return float(points[index])
    before, here, after = values[index - 1 : index + 2].tolist()
    if here <= max(before, after):
        return float(points[index])
    steps = (after - before) / (2 * (2 * here - before - after))
    return float(points[index] + steps * (points[1] - points[0]))
