"""Pilots: known symbols that share a frame with the data."""

import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core import defaults
from otfs_jax.core.checks import is_traced, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.core.limits import check_limit
from otfs_jax.waveform.antennas import antenna_count
from otfs_jax.waveform.frame import Frame, require_otfs
from otfs_jax.waveform.layout import Pilot


def _known_symbols(label: str, count: int) -> np.ndarray:
    """4-QAM symbols whose bits are the SHAKE-128 digest of `label`: the same everywhere."""
    digest = hashlib.shake_128(label.encode()).digest(count // 4 + 1)
    bits = np.unpackbits(np.frombuffer(digest, np.uint8))[: 2 * count].reshape(count, 2)
    return (1.0 - 2 * bits) @ [1, 1j] / np.sqrt(2)


def make_preamble(length: int = defaults.PREAMBLE_LENGTH) -> np.ndarray:
    """A preamble of unit power, from the SHAKE-128 digest of "otfs-jax preamble".

    It is noise-like, so unlike a chirp it does not confuse a delay with a carrier offset.
    """
    length = whole_number("The preamble's length", length, 32)
    check_limit("preamble_length", length)
    return _known_symbols("otfs-jax preamble", length)


def _checked_guard(rows: Any, max_delay: int) -> tuple[int, int] | None:
    if rows is None:
        return None
    sides = [whole_number("delay_guard", side, 0) for side in np.ravel(rows).tolist()]
    if len(sides) not in (1, 2):
        raise InputError(f"delay_guard is {rows}. Give one number, or (before, after).")
    if min(sides) < max_delay:
        raise InputError(
            f"delay_guard is {min(sides)} rows, so a delay of {max_delay} would mix data "
            f"with the pilot. Give a max_delay of at most {min(sides)}."
        )
    return sides[0], sides[-1]


class EmbeddedPilot(Pilot):
    """One strong pilot cell inside a guard of zeros (Raviteja, Phan and Hong, 2019).

    Attributes:
        frame: The frame.
        max_delay: The largest delay to protect against, in samples.
        boost_db: The pilot's energy over a data symbol's. It can be differentiated.
        position: The pilot's (delay, Doppler) cell, from zero. The default is the
            centre or, for "zp", the last row sent, where the zeros are half the guard.
        doppler_guard: Guard bins on each side in Doppler, or None for all of them.
            Estimators read the inner half, so take twice the largest shift in bins,
            and more for fractional shifts.
        phase: The pilot's phase, in radians.
        delay_guard: Guard rows on each side of the pilot, or (before, after). The
            default is `max_delay`, which is also the least.
        send_antennas: Each antenna has its own pilot cell, `max_delay` + 1 rows after
            the last one's, inside one guard. `position` is the first antenna's.

    >>> EmbeddedPilot(Frame(), max_delay=20).overhead == 41 / 64
    True
    """

    max_delay: int = eqx.field(static=True)
    boost_db: Any
    position: tuple[int, int] = eqx.field(static=True)
    doppler_guard: int | None = eqx.field(static=True)
    phase: float = eqx.field(static=True)
    delay_guard: tuple[int, int] | None = eqx.field(static=True)

    def __init__(
        self,
        frame: Frame,
        max_delay: int,
        boost_db: ArrayLike = defaults.PILOT_BOOST_DB,
        *,
        position: Sequence[float] | None = None,
        doppler_guard: int | None = None,
        phase: float = 0.0,
        delay_guard: int | Sequence[float] | None = None,
        send_antennas: int | None = None,
    ) -> None:
        require_otfs(frame, "An EmbeddedPilot", "`SuperimposedPilot`")
        m, n = frame.shape
        rows = int(frame.sent_rows.sum())
        self.frame = frame
        self.max_delay = whole_number("max_delay", max_delay, 0)
        frame.check_delay(self.max_delay)
        self.send_antennas = antenna_count("send_antennas", send_antennas)
        spread = self._spread
        if spread >= rows:
            raise InputError(
                f"{send_antennas} pilots that are max_delay + 1 = {self.max_delay + 1} rows "
                f"apart do not fit in {rows}. Lower max_delay, use more subcarriers, or use "
                "a SuperimposedPilot."
            )
        for name, value in ("boost_db", boost_db), ("phase", phase):
            if not is_traced(value) and (np.ndim(value) or not np.isfinite(value)):
                raise InputError(f"{name} is {value!r}. Give one finite number.")
        is_array = isinstance(boost_db, jax.Array)
        self.boost_db = boost_db if is_array else float(np.real(boost_db))
        self.phase = float(phase)
        if position is None:
            position = (rows - 1 - spread if rows < m else (m - spread) // 2, n // 2)
        cell = tuple(whole_number("The pilot's position", i, 0) for i in position)
        if len(cell) != 2 or cell[0] >= rows or cell[1] >= n:
            raise InputError(
                f"position is {cell}, outside the {rows}×{n} cells that are sent. Give "
                "(delay, Doppler), counted from zero."
            )
        if cell[0] + spread >= rows:
            raise InputError(
                f"position is {cell}, which puts the last antenna's pilot beyond the {rows} "
                f"rows that are sent. Give a row of at most {rows - 1 - spread}."
            )
        self.position = (cell[0], cell[1])
        if doppler_guard is not None:
            doppler_guard = whole_number("doppler_guard", doppler_guard, 0)
        self.doppler_guard = doppler_guard
        self.delay_guard = _checked_guard(delay_guard, self.max_delay)
        height = sum(self._guard_rows) + spread + 1
        if height > m or not self.num_data:
            name = "max_delay" if delay_guard is None else "delay_guard"
            raise InputError(
                f"{name} is {delay_guard or max_delay}. It needs {height} guard rows, which "
                f"leaves no data in {m}. Lower it, use more subcarriers, or use "
                "`SuperimposedPilot`."
            )

    @property
    def _spread(self) -> int:
        """The rows from the first antenna's pilot to the last one's."""
        return (self.num_senders - 1) * (self.max_delay + 1)

    @property
    def pilot_rows(self) -> range:
        """The row of each antenna's pilot."""
        first = self.position[0]
        return range(first, first + self._spread + 1, self.max_delay + 1)

    @property
    def _guard_rows(self) -> tuple[int, int]:
        return self.delay_guard or (self.max_delay, self.max_delay)

    @property
    def data_mask(self) -> np.ndarray:
        """Booleans of `shape`: the cells outside the guard, which carry data."""
        m, n = self.frame.shape
        row, column = self.position
        before, after = self._guard_rows
        beside = n if self.doppler_guard is None else self.doppler_guard
        rows = (np.arange(m) - row + before) % m <= before + self._spread + after
        columns = (np.arange(n) - column + beside) % n <= 2 * beside
        return super().data_mask & ~np.outer(rows, columns)

    @property
    def covered_delay(self) -> int:
        """The largest delay that the guard allows for, which is `max_delay`."""
        return self.max_delay

    def value(self, dtype: Any = jnp.complex64) -> Complex[Array, ""]:
        """The symbol in the pilot's cell."""
        amplitude = 10 ** (jnp.asarray(self.boost_db, jnp.finfo(dtype).dtype) / 20)
        return amplitude * complex(np.exp(1j * self.phase))

    def grid(self, dtype: Any = jnp.complex64) -> Complex[Array, "... M N"]:
        """Zeros, with `value` in each antenna's pilot cell."""
        rows = np.array(self.pilot_rows)
        grids = jnp.zeros((len(rows), *self.frame.shape), dtype)
        cells = np.arange(len(rows)), rows, self.position[1]
        return grids.at[cells].set(self.value(dtype)).reshape(self.shape)


class SuperimposedPilot(Pilot):
    """A known QPSK grid added to the data, so that every cell carries both.

    The total power stays one. The pilot's bits are the SHAKE-128 digest of the text
    "otfs-jax", so any other program can make the same ones.

    Args:
        frame: The frame.
        power: The pilot's share of the power, between 0 and 1. It is held as a logit,
            so training cannot leave that range.
        send_antennas: The digest goes on, and each antenna takes the next M·N symbols.
    """

    logit: Float[Array, ""]

    def __init__(
        self,
        frame: Frame,
        power: ArrayLike = defaults.PILOT_POWER,
        *,
        send_antennas: int | None = None,
    ) -> None:
        if not is_traced(power) and (np.ndim(power) or not 0 < np.asarray(power) < 1):
            raise InputError(f"power is {power!r}. Give a share above 0 and below 1.")
        self.frame = frame
        self.send_antennas = send_antennas
        self.logit = jnp.log(power) - jnp.log1p(-jnp.asarray(power))

    @property
    def power(self) -> Float[Array, ""]:
        """The pilot's share of the power."""
        return jax.nn.sigmoid(self.logit)

    @property
    def data_amplitude(self) -> Any:
        """The factor on each data symbol, √(1 − power)."""
        return jnp.sqrt(1 - self.power)

    def grid(self, dtype: Any = jnp.complex64) -> Complex[Array, "... M N"]:
        """The known QPSK symbols, scaled by √power."""
        *antennas, m, n = self.shape
        symbols = _known_symbols("otfs-jax", self.data_mask.size)
        symbols = symbols.reshape(*antennas, n, m).mT * self.data_mask
        return (jnp.sqrt(self.power) * jnp.asarray(symbols, dtype)).astype(dtype)


def require_pilot(pilot: Any) -> None:
    """Refuse anything that a channel cannot be estimated from."""
    if not isinstance(pilot, Pilot) or type(pilot).grid is Pilot.grid:
        raise InputError(
            f"pilot is {pilot!r}. Give an EmbeddedPilot or a SuperimposedPilot, or a "
            "subclass of Pilot with its own `grid`."
        )
