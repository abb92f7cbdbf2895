"""Write api.md from the docstrings. Run it with `make docs`."""

import ast
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "otfs_jax"
SECTIONS = (
    "waveform coding channel equalization linalg estimation receiver parallel simulation learning "
    "recording io plotting core"
)
INTRODUCTION = """# API

Every name is reached from `import otfs_jax as oj`. `make docs` generates this page from the
docstrings, where `help()` also shows the types and examples. Members that this page leaves out
are the package's own, and may change.
"""
INTERNAL = {
    "Pilot": "check_grids for_senders sender_mask squeezed",
    "_Taps": "pairs rank receive_axes send_axes with_taps",
    "Constellation": "arguments tree_flatten tree_unflatten",
    "Estimator": "takes_antennas",
    "Scheme": "coded contract encode for_decoder frame_bits known",
    "DataLoss": "batch frozen identity validation",
    "Reception": "clues delays is_estimated misfit taps",
    "Signal": "dc_shape margin read_with_steady_dc",
}
"""Members that other modules need, and that no release offers."""


def signature(name: str, node: ast.FunctionDef) -> str:
    arguments = node.args
    arguments.args = [arg for arg in arguments.args if arg.arg != "self"]
    for arg in arguments.args + arguments.kwonlyargs:
        arg.annotation = None
    return f"{name}({ast.unparse(arguments)})"


def prose(docstring: str) -> str:
    """A docstring as Markdown, without its example."""
    text = docstring.split(">>>")[0].strip()
    head, *lists = re.split(r"\n\n(?:Args|Attributes):\n", text)
    items = [
        re.sub(r"(?m)^    (\w+):", r"- `\1`:", each).replace("\n        ", "\n  ")
        for each in lists
    ]
    return "\n\n".join([head, *items])


def describe_class(node: ast.ClassDef, module: list[ast.stmt]) -> Iterator[str]:
    hidden = [name for name in map(ast.unparse, node.bases) if name.startswith("_")]
    bases = [b for b in module if isinstance(b, ast.ClassDef) and b.name in hidden]
    methods = {
        item.name: item
        for owner in (*bases, node)
        for item in owner.body
        if isinstance(item, ast.FunctionDef)
        and (ast.get_docstring(item) or item.name == "__init__")
        and item.name not in INTERNAL.get(owner.name, "").split()
    }
    fields = [
        ast.unparse(item.target)
        for item in node.body
        if isinstance(item, ast.AnnAssign)
        and ast.unparse(item.target) not in INTERNAL.get(node.name, "").split()
    ]
    public = (PACKAGE / "__init__.pyi").read_text(encoding="utf-8").split()
    base = next((name for name in map(ast.unparse, node.bases) if name in public), None)
    if "__init__" in methods:
        yield f"`{signature(node.name, methods['__init__'])}`"
    elif fields:
        yield f"`{node.name}({', '.join(fields)})`"
    yield prose(ast.get_docstring(node) or "") + (
        f"\n\nIt extends `{base}`." if base else ""
    )
    members = []
    for name, method in methods.items():
        if (text := ast.get_docstring(method)) and (
            name[0] != "_" or name == "__call__"
        ):
            is_property = "property" in map(ast.unparse, method.decorator_list)
            label = name if is_property else signature(name, method)
            summary = " ".join(text.split("\n\n")[0].split())
            members.append(f"- `.{label}`: {summary}")
    if members:
        yield "Members:\n\n" + "\n".join(members)


def describe(module: str, name: str) -> Iterator[str]:
    source = (PACKAGE / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    body = ast.parse(source).body
    yield f"### {name}"
    for index, node in enumerate(body):
        if isinstance(node, ast.FunctionDef) and node.name == name:
            yield f"`{signature(name, node)}`"
            yield prose(ast.get_docstring(node) or "")
        elif isinstance(node, ast.ClassDef) and node.name == name:
            yield from describe_class(node, body)
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == name:
            yield f"`{ast.unparse(node)}`"
            yield inspect.cleandoc(ast.literal_eval(ast.unparse(body[index + 1])))


def page() -> str:
    exports = re.findall(
        r"from \.(\S+) import \(?\s*(\w+) as", (PACKAGE / "__init__.pyi").read_text()
    )
    parts = [INTRODUCTION.strip()]
    for section in SECTIONS.split():
        parts.append(f"## {section}")
        for module, name in exports:
            if module.split(".")[0] == section:
                parts += describe(module, name)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
