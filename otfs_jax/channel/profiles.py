"""Power-delay profiles: the standards' tables, or a user's own."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from otfs_jax.core.checks import one_of, real_number
from otfs_jax.core.errors import InputError


@cache
def _tables() -> dict[str, dict[str, Any]]:
    file = resources.files("otfs_jax.channel") / "profiles.toml"
    return tomllib.loads(file.read_text("utf-8"))


def profile_names() -> tuple[str, ...]:
    """The names that `Profile.named` knows."""
    return tuple(_tables())


@dataclass(frozen=True)
class Profile:
    """The delays and average powers of a channel's paths.

    Attributes:
        delays: In seconds, in any order.
        powers_db: One a path, on any scale: they are normalised to sum to one.
        los_doppler: If given, the first path is a line of sight. It does not fade, and
            its Doppler shift is this share of the largest.

    >>> round(Profile.named("EVA").rms_delay_spread * 1e9)
    357
    """

    delays: Sequence[float] | np.ndarray
    powers_db: Sequence[float] | np.ndarray
    los_doppler: float | None = None

    def __post_init__(self) -> None:
        given = np.ravel(self.delays).tolist()
        delays = tuple(real_number("A path's delay", delay) for delay in given)
        powers = np.ravel(self.powers_db)
        is_finite = powers.dtype.kind in "iuf" and np.isfinite(powers).all()
        if len(delays) != len(powers) or not delays or not is_finite:
            raise InputError(
                f"powers_db is {self.powers_db}, for {len(delays)} delays. Give one finite power "
                "for each delay, and at least one path."
            )
        if self.los_doppler is not None and not abs(self.los_doppler) <= 1:
            raise InputError(
                f"los_doppler is {self.los_doppler}. Give a share from -1 to 1."
            )
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "powers_db", tuple(map(float, powers)))

    @staticmethod
    def named(name: str, delay_spread: float | None = None) -> "Profile":
        """A standard profile. The TDL-x and NTN ones need an rms `delay_spread` in seconds."""
        spellings = {known.lower(): known for known in _tables()}
        name = spellings.get(name.lower().replace("_", "-"), name)
        one_of("profile", name, _tables())
        table = _tables()[name]
        if "delays_ns" in table:
            if delay_spread is not None:
                raise InputError(
                    f"delay_spread is {delay_spread:g}, but {name} has fixed delays. "
                    "Leave it out, or choose a TDL-x or NTN profile."
                )
            delays = np.array(table["delays_ns"]) * 1e-9
        elif delay_spread is None:
            raise InputError(
                f"The profile {name} has normalised delays. Give a delay spread in "
                "seconds, such as `delay_spread=300e-9`."
            )
        else:
            spread = real_number("delay_spread", delay_spread)
            delays = np.array(table["delays_rms"]) * spread
        return Profile(delays, table["powers_db"], table.get("los_doppler"))

    @property
    def powers(self) -> np.ndarray:
        """The paths' linear powers, which sum to one."""
        linear = 10 ** ((np.array(self.powers_db) - max(self.powers_db)) / 10)
        return linear / linear.sum()

    @property
    def rms_delay_spread(self) -> float:
        """The standard deviation of the delays, weighted by power, in seconds."""
        delays = np.array(self.delays)
        return float(np.sqrt(self.powers @ (delays - self.powers @ delays) ** 2))
