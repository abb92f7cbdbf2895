import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import textwrap

import pytest
from commands import ROOT, start

import otfs_jax as oj

LAYERS = [
    {"core"},
    {"parallel"},
    {"storage"},
    {"linalg", "coding"},
    {"waveform"},
    {"channel"},
    {"hardware"},
    {"equalization"},
    {"estimation"},
    {"receiver", "sensing"},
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


def test_formats_know_no_contents_and_contents_no_pipeline():
    for folder, allowed in ("formats", "formats"), ("contents", "formats|contents"):
        paths = list((ROOT / "otfs_jax" / "io" / folder).glob("*.py"))
        text = "".join(path.read_text(encoding="utf-8") for path in paths)
        assert paths and not re.findall(rf"otfs_jax\.io\b(?!\.({allowed}))", text)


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


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for path in (ROOT / "otfs_jax").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        graph[name] = {
            imported
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
            for imported in (node.module, f"{node.module}.{alias.name}")
        }
    assert "otfs_jax.core.errors" in graph["otfs_jax.core.checks"]
    graphlib.TopologicalSorter(
        graph
    ).prepare()  # It raises an error that names a circle.


def written_docstring(value):
    """The docstring in the source. A dataclass or a NamedTuple with none makes one up."""
    source = textwrap.dedent(inspect.getsource(inspect.unwrap(value)))
    return ast.get_docstring(ast.parse(source).body[0])


def test_every_public_function_and_class_is_documented():
    @dataclasses.dataclass
    class Undocumented:
        field: int

    assert Undocumented.__doc__ and not written_docstring(Undocumented)
    for name in oj.__all__:
        value = getattr(oj, name)
        assert not callable(value) or written_docstring(value), name


@pytest.mark.slow
def test_a_checkout_that_is_not_installed_knows_its_version_and_resumes_a_run():
    script = """
from importlib.metadata import Distribution, PackageNotFoundError, version
installed, find = version("otfs-jax"), Distribution.from_name
def without_ours(name):
    if name.startswith("otfs"):
        raise PackageNotFoundError(name)
    return find(name)
Distribution.from_name = without_ours
import otfs_jax as oj, otfs_jax.cli.main
link = oj.Link(oj.Frame(8, 4, 3))
runs = [oj.simulate_ber(link, ["ofdm-one-tap"], 5, frames=2, checkpoint="c") for _ in "ab"]
assert runs[0] == runs[1] and oj.__version__ == installed
otfs_jax.cli.main.main(["--version"])
"""
    process = start(["-c", script], stdout=subprocess.PIPE)
    assert oj.__version__ in process.communicate()[0] and process.returncode == 0
