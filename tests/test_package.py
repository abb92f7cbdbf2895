import ast
import subprocess

from commands import ROOT, start

import otfs_jax as oj

LAYERS = [
    {"core"},
    {"parallel"},
    {"storage"},
    {"linalg", "coding"},
    {"waveform"},
    {"channel"},
    {"equalization"},
    {"estimation"},
    {"receiver"},
    {"simulation"},
    {"learning"},
    {"recording"},
    {"io", "plotting"},
    {"cli"},
    {"__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way_through_the_layers():
    for path in (ROOT / "otfs_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "otfs_jax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
            )
            for parts in (name.split(".") for name in names):
                assert "_src" not in parts, path
                if parts[0] == "otfs_jax":
                    assert LEVEL[parts[1] if parts[1:] else "cli"] <= LEVEL[own], (
                        path,
                        parts,
                    )


def test_the_help_needs_no_jax_and_the_library_no_plotting_or_file_package():
    script = """
import sys
import otfs_jax as oj, otfs_jax.cli.main
assert not {"jax", "numpy"} & set(sys.modules)
import jax
before = dict(jax.config.values)
oj.mmse, oj.Receiver, oj.simulate_ber, oj.train, oj.load_model
assert not {"matplotlib", "h5py", "sigmf", "scipy.io"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    process = start(["-c", script], stderr=subprocess.PIPE)
    assert not process.communicate()[1] and process.returncode == 0


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(oj, name).__doc__ for name in oj.__all__)
