"""The package's version. The build reads it from here, so a plain checkout knows it too."""

__version__ = "0.6.0"
