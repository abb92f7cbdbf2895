"""A fast, exact and differentiable OTFS receiver in JAX.

`__init__.pyi` lists the public names. Each is imported on first use, so the command's
help needs no JAX, and equalizing needs no plotting or file library.
"""

import lazy_loader

from otfs_jax.core.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
