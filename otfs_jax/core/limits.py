"""The largest sizes that the library and the commands take. Reading them needs no JAX.

Each is far above real use. They turn a slip of the keyboard into an error, before it takes
all memory or runs for years. docs/commands.md lists them.
"""

from otfs_jax.core.errors import InputError

LIMITS = {
    # Parameters and options of these names, wherever they occur.
    "frames": 2**32 - 1,  # One seed gives no more.
    "max_frames": 2**32 - 1,
    "frames_per_preamble": 2**32 - 1,
    "batch_size": 2**18,
    "validation_size": 2**20,
    "steps": 10**7,
    "rounds": 10**4,
    "iterations": 10**4,
    "repeats": 10**4,
    "num_paths": 10**4,
    "max_paths": 2**8,
    "pulse_reach": 2**10,
    "max_delay": 2**20,
    "preamble_length": 2**16,  # The search for it grows with its square.
    "gap": 2**28,
    "receive_antennas": 8,  # Programs grow with the product of the two numbers.
    "send_antennas": 8,
    "devices": 2**10,
    "num_processes": 2**16,
    # Products of several.
    "cells in a frame": 2**24,
    "samples in a batch": 2**28,
    "samples in a file": 2**36,
    "settings in a sweep": 10**4,
}


def check_limit(name: str, value: float) -> None:
    """Refuse a parameter's `value` if its name has a limit, and it is above that."""
    if name in LIMITS and value > LIMITS[name]:
        raise InputError(
            f"{name} is {value}. Give at most {LIMITS[name]:,}, the limit."
        )


def check_total(kind: str, total: int, *parameters: str) -> None:
    """Refuse a `total` above the limit of its `kind`, and name the `parameters` that make it."""
    if total > LIMITS[kind]:
        names = " or ".join(f"`{name}`" for name in parameters)
        raise InputError(
            f"{total:,} {kind} are too many: the limit is {LIMITS[kind]:,}. Reduce {names}."
        )
