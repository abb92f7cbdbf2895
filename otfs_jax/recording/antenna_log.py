"""What the report says of the receive antennas."""

import numpy as np

from otfs_jax.recording.reception import Reception


class AntennaLog:
    """Takes the frames in order, and words what was done with their antennas."""

    def __init__(self) -> None:
        self._frames = 0
        self._aside = np.zeros((), int)
        self._lags: dict[int, float] = {}

    def add(self, frame: Reception) -> None:
        """Count a frame, if it was decoded."""
        if not frame.is_decoded:
            return
        place = frame.place
        self._frames += 1
        is_silent = (frame.antenna_noise == 0) & (not frame.has_gap)
        self._aside = self._aside + (is_silent | (np.array(place.weights or 1) == 0))
        used = np.flatnonzero(frame.antenna_noise).tolist()
        if place.lags and len(used) > 1:
            self._lags |= {r: place.lags[r] - place.lags[used[0]] for r in used[1:]}

    @property
    def set_aside(self) -> list[int]:
        """The antennas that took no part in a quarter of the frames, or more."""
        return np.flatnonzero(4 * self._aside >= max(self._frames, 1)).tolist()

    def warnings(self) -> list[str]:
        """One for each antenna that was set aside."""
        return [
            f"Receive antenna {antenna}, counting from zero, was set aside in "
            f"{self._aside[antenna]} of {self._frames} decoded frames, where it held too "
            "little of their signal. Check its cable and its gain, and that it was recorded "
            "with the others."
            for antenna in self.set_aside
        ]

    def notes(self, ratio: float) -> list[str]:
        """One for each antenna that was moved. The recording has `ratio` times the frame's rate."""
        return [
            f"Receive antenna {antenna}, counting from zero, was about {abs(lag) * ratio:.0f} "
            f"samples {'late' if lag > 0 else 'early'}, and was aligned."
            for antenna, lag in sorted(self._lags.items())
            if abs(lag) >= 2
        ]
