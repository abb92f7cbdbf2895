"""Settings for all tests, the examples in docstrings included."""

import gc
import os
from importlib.metadata import version

# Before NumPy loads: its idle threads would spin on the core that the other worker needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jaxtyping
import pytest

os.environ["OTFS_JAX_NO_CACHE"] = "1"
os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes millions of objects, which the collector would go through again and again.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jaxtyping.install_import_hook("otfs_jax", "runtime_types.checked")


def pytest_addoption(parser):
    parser.addoption(
        "--default-xla-flags",
        action="store_true",
        help="Compile as a user's program does.",
    )


def pytest_configure(config):
    # The tests are small and compiling dominates them, so trade run time for compile time.
    # Tests that start the command in a new process, and the notebooks, use XLA's defaults.
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    if config.getoption("--default-xla-flags"):
        del os.environ["XLA_FLAGS"]
    jax.devices()  # So that no command run by a test can change the flags or the devices.


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each kept program holds hundreds of memory maps, and Linux allows a process 65,530."""
    from otfs_jax.parallel.programs import count_maps  # After the import hook.

    if count_maps() > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
