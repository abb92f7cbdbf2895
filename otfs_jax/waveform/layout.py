"""How a frame is laid out: the cells that carry data, their order, and what else is sent."""

import copy
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from otfs_jax.core import defaults
from otfs_jax.core.checks import as_complex, one_of
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import power
from otfs_jax.waveform.antennas import antenna_axes, antenna_count, check_antennas
from otfs_jax.waveform.frame import Frame

DATA_ORDERS = ("columns", "rows")


class Pilot(eqx.Module):
    """The base class of all pilots. For the data grid x, it sends `data_amplitude · x + grid`.

    With `send_antennas`, a frame is S grids `[S, M, N]`. Each antenna has its own pilot,
    and all have their data in the same cells.

    For a design of your own, subclass this and write `grid`. Write `data_amplitude` too if it
    is not 1, and `data_mask` if some cells carry no data. Its arrays can be trained.

    Attributes:
        frame: The frame that the pilot is laid out on.
        send_antennas: S, the number of transmit antennas, or None for no antenna axis.
    """

    frame: Frame = eqx.field(static=True)
    send_antennas: int | None = eqx.field(
        static=True,
        default=None,
        kw_only=True,
        converter=partial(antenna_count, "send_antennas"),
    )

    @property
    def num_senders(self) -> int:
        """S, the number of transmit antennas. It is 1 without `send_antennas`."""
        return self.send_antennas or 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sent frame: (M, N), or (S, M, N) with `send_antennas`."""
        return *antenna_axes(self.send_antennas), *self.frame.shape

    @property
    def data_mask(self) -> np.ndarray:
        """Booleans of `shape`: the cells that carry data."""
        return np.broadcast_to(self.frame.sent_rows[:, None], self.shape).copy()

    @property
    def antenna_mask(self) -> np.ndarray:
        """[M, N] booleans: `data_mask` for any one transmit antenna."""
        return self.data_mask.reshape(-1, *self.frame.shape)[0]

    @property
    def data_amplitude(self) -> Any:
        """The factor on each data symbol, which is below 1 if the pilot takes some power."""
        return 1.0

    def grid(self, dtype: Any = jnp.complex64) -> Complex[Array, "... M N"]:
        """The known symbols that are sent, as an array of `shape`."""
        return jnp.zeros(self.shape, dtype)

    @property
    def covered_delay(self) -> int:
        """The largest delay that the guards allow for, in samples."""
        # A delay of a whole block looks like none.
        return min(self.frame.guard_length, self.frame.block_shape[1] - 1)

    @property
    def num_data(self) -> int:
        """The number of cells that carry data, over all transmit antennas."""
        return int(self.data_mask.sum())

    @property
    def overhead(self) -> float:
        """The share of the grid's cells that carry no data."""
        return 1 - self.num_data / self.data_mask.size

    def check_frame(self, frame: Frame) -> None:
        """Refuse a frame that this pilot was not built for."""
        if frame != self.frame:
            raise InputError(
                f"The pilot is for {self.frame}, not {frame}. Use one frame for both."
            )
        if not type(self).__module__.startswith("otfs_jax."):
            self._check_design()

    def _check_design(self) -> None:
        """Refuse a subclass whose `grid` or `data_mask` does not fit the frame."""
        kind = type(self).__name__
        mask = self.data_mask
        is_boolean = isinstance(mask, np.ndarray) and mask.dtype == bool
        if not is_boolean or mask.shape != self.shape:
            raise InputError(
                f"{kind}.data_mask is not a NumPy array of booleans of shape {self.shape}. "
                "Start from super().data_mask, and clear the cells that carry no data."
            )
        allowed = self.antenna_mask & self.frame.sent_rows[:, None]
        if (mask != allowed).any() or not mask.any():
            raise InputError(
                f"{kind}.data_mask must have some data, in the same cells for every antenna, "
                "and none in rows that are not sent. Start from super().data_mask."
            )
        shape = jax.eval_shape(lambda: self.grid(jnp.complex64)).shape
        if shape not in (self.shape, self.squeezed().shape):
            raise InputError(
                f"{kind}.grid has shape {shape}. Return one of shape {self.shape}."
            )

    def with_antennas(self, count: int | None) -> "Pilot":
        """This pilot on a link with `count` transmit antennas, or an error.

        For one antenna, 1 gives it an antenna axis and None takes that away.
        """
        if count == self.send_antennas:
            return self
        if {count, self.send_antennas} == {1, None}:
            pilot = copy.copy(self)
            object.__setattr__(pilot, "send_antennas", count)
            return pilot
        raise InputError(
            f"The pilot has send_antennas={self.send_antennas}, but the link has "
            f"send_antennas={count}. Give both the same."
        )

    def squeezed(self) -> "Pilot":
        """This pilot with no antenna axis, unless it has several antennas."""
        return self.with_antennas(None) if self.send_antennas == 1 else self

    def check_grids(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an array of `shape` that is not a batch of frames as they are sent."""
        check_antennas(name, shape, self.shape[:-2], self.frame.shape, "send")
        self.frame.check_grid(name, shape)

    def embed(self, x: ArrayLike) -> Complex[Array, "... M N"]:
        """The grid to send for data grids `[..., M, N]`, read on `data_mask` only."""
        data = as_complex(x)
        self.check_grids("x", data.shape)
        mask = lax.broadcast_to_rank(self.data_mask, data.ndim)
        known = lax.broadcast_to_rank(self.grid(data.dtype), data.ndim)
        amplitude = jnp.asarray(self.data_amplitude, data.real.dtype)
        return jnp.where(mask, data * amplitude, 0) + known

    def data_cells(
        self, data_order: str = defaults.DATA_ORDER
    ) -> tuple[np.ndarray, ...]:
        """The row and the column of each data symbol, in the order sent.

        MATLAB's `grid(mask) = symbols` fills "columns", and NumPy's fills "rows". With
        `send_antennas` the antenna comes first, and the antennas take turns in each cell.
        """
        one_of("data order", data_order, DATA_ORDERS)
        if data_order == "rows":
            rows, columns = np.nonzero(self.antenna_mask)
        else:
            columns, rows = np.nonzero(self.antenna_mask.T)
        if (count := self.send_antennas) is None:
            return rows, columns
        antennas = np.tile(np.arange(count), len(rows))
        return antennas, rows.repeat(count), columns.repeat(count)

    def place(
        self, data: ArrayLike, data_order: str = defaults.DATA_ORDER
    ) -> Complex[Array, "... M N"]:
        """Fill the data cells from symbols `[..., num_data]`."""
        symbols = as_complex(data)
        if symbols.shape[-1:] != (self.num_data,):
            raise InputError(
                f"data has shape {symbols.shape}, but a frame carries {self.num_data} "
                "symbols. Give that many along the last axis."
            )
        grid = jnp.zeros((*symbols.shape[:-1], *self.shape), symbols.dtype)
        return grid.at[..., *self.data_cells(data_order)].set(symbols)

    def extract(self, grid: Any, data_order: str = defaults.DATA_ORDER) -> Any:
        """The inverse of `place`: the data cells of `[..., M, N]`."""
        self.check_grids("grid", grid.shape)
        return grid[..., *self.data_cells(data_order)]


class NoPilot(Pilot):
    """The layout of a frame with no pilot: data in every cell that the frame sends."""


def is_same_pilot(first: Pilot, second: Pilot) -> bool:
    """Whether both send the same, to within rounding."""
    return bool(eqx.tree_equal(first.squeezed(), second.squeezed(), rtol=1e-5))


def sent_energy(pilot: Pilot, dtype: Any = jnp.float32) -> Float[Array, ""]:
    """The mean energy of a frame's pilot and data, over all transmit antennas."""
    known = power(pilot.grid(jnp.result_type(dtype, 1j))).sum()
    return (known + pilot.num_data * pilot.data_amplitude**2).astype(dtype)
