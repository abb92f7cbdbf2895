"""Settings for all tests, the examples in docstrings included."""

import os

os.environ.setdefault("MPLBACKEND", "agg")
# The tests are small and compiling dominates them, so trade run time for compile time.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
