"""Bad input has its own class, so that a caller can tell it from a fault of the program.

A message names a parameter in backticks, as `sample_rate` or `overwrite=True`, and so do
warnings and a report's notes. The command respells those as its flags.
"""


class InputError(ValueError):
    """An argument, a setting or a file cannot be used. The message names it and the fix.

    The library raises an `OSError` where a file is missing or in the way. Any other
    exception is a fault of the library, or of code that was passed to it.

    Attributes:
        parameter: The parameter that the message names without backticks, if any.
    """

    def __init__(self, message: str, parameter: str | None = None) -> None:
        super().__init__(message)
        self.parameter = parameter


class InputTypeError(InputError, TypeError):
    """An argument is of the wrong type."""
