"""Power-delay profiles: the standards' tables, or a user's own."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from otfs_jax.core.checks import finite_number, one_of, real_number, whole_number
from otfs_jax.core.errors import InputError


@cache
def _tables(name: str = "profiles") -> dict[str, Any]:
    file = resources.files("otfs_jax.channel") / f"{name}.toml"
    return tomllib.loads(file.read_text("utf-8"))


def _cluster_names() -> list[str]:
    return [name for name in _tables("clusters") if name.startswith("CDL")]


def profile_names() -> tuple[str, ...]:
    """The names that `Profile.named` knows."""
    return *_tables(), *_cluster_names()


def cluster_table(name: str) -> tuple[dict[str, Any], np.ndarray]:
    """A CDL's table, and the offsets of a cluster's rays, in units of its spread."""
    tables = _tables("clusters")
    return tables[name], np.outer(tables["ray_offsets"], [1, -1]).ravel()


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
        """A standard profile. TDL-x, CDL-x and NTN need an rms `delay_spread` in seconds."""
        spellings = {known.lower(): known for known in profile_names()}
        name = spellings.get(name.lower().replace("_", "-"), name)
        one_of("profile", name, profile_names())
        table = _tables().get(name, {})
        if "delays_ns" in table:
            if delay_spread is not None:
                raise InputError(
                    f"delay_spread is {delay_spread:g}, but {name} has fixed delays. "
                    "Leave it out, or choose a TDL-x, CDL-x or NTN profile."
                )
            delays = np.array(table["delays_ns"]) * 1e-9
        elif delay_spread is None:
            raise InputError(
                f"The profile {name} has normalised delays. Give a delay spread in "
                "seconds, such as `delay_spread=300e-9`."
            )
        elif not table:
            return CDL(name, delay_spread)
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


@dataclass(frozen=True)
class CDL(Profile):
    """One of TR 38.901's clustered delay lines, CDL-A to CDL-E, as a `ChannelModel`'s profile.

    Each path is a cluster of 20 rays, whose angles give the fading and the antennas'
    correlation. The base station transmits, and the receiver moves. Each end is a uniform line
    of isotropic, vertically polarised antennas, broadside to the azimuth 0.

    Attributes:
        name: "CDL-A" to "CDL-E", or just the letter.
        delay_spread: The rms delay spread, in seconds.
        spacing: Between neighbouring antennas, in wavelengths.
        direction_deg: The azimuth towards which the receiver moves. By default each channel
            has a random one.

    >>> len(CDL("C", 300e-9).delays)
    24
    """

    delays: Any = field(init=False, repr=False)
    powers_db: Any = field(init=False, repr=False)
    los_doppler: Any = field(init=False, repr=False, default=None)
    name: str
    delay_spread: float
    spacing: float = 0.5
    direction_deg: float | None = None

    def __post_init__(self) -> None:
        name = "CDL-" + str(self.name).upper().removeprefix("CDL").lstrip("-_")
        one_of("profile", name, _cluster_names())
        table, _ = cluster_table(name)
        spread = real_number("delay_spread", self.delay_spread)
        direction = self.direction_deg
        settled = {
            "name": name,
            "delay_spread": spread,
            "spacing": real_number("spacing", self.spacing),
            "direction_deg": direction and finite_number("direction_deg", direction),
            "delays": np.array(table["delays_rms"]) * spread,
            "powers_db": table["powers_db"],
        }
        for key, value in settled.items():
            object.__setattr__(self, key, value)
        super().__post_init__()


@dataclass(frozen=True)
class RandomPaths:
    """Paths of equal power at random whole delays, which are drawn anew for each frame.

    It takes a `Profile`'s place in a `ChannelModel`. With the fading "one-ray" for
    fractional Doppler shifts, or "integer" for whole ones, it is the channel of most papers
    on OTFS. The first path has no delay, and the others have distinct ones, each as likely
    as any other. Paths share a delay only once every delay has one.

    Attributes:
        num_paths: P. Each has the average power 1/P.
        max_delay: The largest delay, in samples.

    >>> import otfs_jax as oj
    >>> model = oj.ChannelModel(RandomPaths(4, max_delay=6), 1000, fading="one-ray")
    >>> model.tap_powers(oj.Frame()).tolist()
    [0.25, 0.125, 0.125, 0.125, 0.125, 0.125, 0.125]
    """

    num_paths: int
    max_delay: int

    def __post_init__(self) -> None:
        for name, least in ("num_paths", 1), ("max_delay", 0):
            number = whole_number(name, getattr(self, name), least)
            object.__setattr__(self, name, number)

    @property
    def tap_powers(self) -> np.ndarray:
        """The average power at each delay from 0 to `max_delay`."""
        first = -(-self.num_paths // (self.max_delay + 1)) / self.num_paths
        return np.array(
            [first, *[(1 - first) / max(self.max_delay, 1)] * self.max_delay]
        )
