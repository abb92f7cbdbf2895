"""Bad input has its own class, so that a caller can tell it from a fault of the program.

A message names a parameter in backticks, as `sample_rate` or `overwrite=True`, and so do
warnings and a report's notes. One that opens a message, as in "offset is -1", needs none.
The command respells both as its flags.
"""


class InputError(ValueError):
    """An argument, a setting or a file cannot be used. The message names it and the fix.

    The library raises an `OSError` where a file is missing or in the way. A `ValueError`
    of any other class is a fault of the library, or of code that was passed to it.
    """


class InputTypeError(InputError, TypeError):
    """An argument is of the wrong type."""


class WriteError(OSError):
    """A file could not be written. The message names it, and `errno` is the system's."""


class WritePermissionError(WriteError, PermissionError):
    """A file could not be written for want of permission."""
