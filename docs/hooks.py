"""What the site needs beyond its settings: formulas, the notebooks, and our docstrings' habits.

mkdocs.yml names this file twice. MkDocs calls the `on_...` functions, and Griffe, which
reads the source for mkdocstrings, calls `Reference`.
"""

import html
import re
import tomllib
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).parent
INTERNAL = tomllib.loads((DOCS / "internal.toml").read_text(encoding="utf-8"))
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
DOCTEST = re.compile(r"(?m)^>>> .*(?:\n.+)*")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Put the notebooks on the site, to download."""
    for path in sorted(DOCS.parent.glob("notebooks/*.ipynb")):
        target = f"notebooks/{path.name}"
        files.append(File.generated(config, target, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The notebooks lie beside docs/ in the repository, and inside it on the site."""
    return re.sub(r"(\]\((?:\.\./)*)\.\./notebooks/", r"\1notebooks/", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turn formulas into MathML, which a browser draws with no script and no download."""

    def mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        drawn = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r">(\\[a-zA-Z]+)<", drawn):
            raise PluginError(f"{unknown[1]} has no MathML, in the formula {latex}")
        return f'<{tag} class="arithmatex">{drawn}</{tag}>'

    return FORMULA.sub(mathml, content)


class Reference(griffe.Extension):
    """Prepare the public objects for the reference."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        public = {
            name: alias.final_target
            for name, alias in pkg.members.items()
            if alias.is_alias and alias.target_path.startswith(f"{pkg.name}.")
        }
        objects = set(public.values())
        for kind in filter(lambda each: each.is_class, public.values()):
            add_constructor(kind)
            for owner in kind, *kind.mro():
                hide_internal(owner)
                objects.update(owner.members.values())
        for each in objects:
            if isinstance(each, griffe.Function):
                spell_out_defaults(each, pkg)
            if each.docstring:
                names = set(public) - {each.name}
                each.docstring.value = as_markdown(each.docstring.value, names)


def add_constructor(kind: griffe.Class) -> None:
    """Equinox's modules and named tuples take their fields, which Griffe cannot know."""
    if "__init__" in kind.all_members:
        return
    fields = {
        name: griffe.Parameter(
            name,
            annotation=field.annotation,
            kind=griffe.ParameterKind.positional_or_keyword,
            default=default_of(field.value),
        )
        for owner in (*reversed(kind.mro()), kind)
        for name, field in owner.attributes.items()
        if not field.is_alias and field.annotation and "property" not in field.labels
    }
    if fields:
        parameters = griffe.Parameters(griffe.Parameter("self"), *fields.values())
        kind.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def default_of(value: str | griffe.Expr | None) -> str | griffe.Expr | None:
    """A field's default, which may be inside `eqx.field(...)`."""
    if isinstance(value, griffe.ExprCall) and str(value.function).endswith("field"):
        return next((a.value for a in value.arguments if a.name == "default"), None)
    return value


def spell_out_defaults(function: griffe.Function, package: griffe.Module) -> None:
    """Show a default's value, since a reader cannot look up a private constant."""
    for parameter in function.parameters:
        if isinstance(parameter.default, griffe.ExprName):
            root, _, path = parameter.default.canonical_path.partition(".")
            if root == package.name and package[path].is_attribute:
                parameter.default = package[path].value


def hide_internal(kind: griffe.Class) -> None:
    for owner in kind, *kind.mro():
        for name in INTERNAL.get(owner.name, ()):
            kind.members.pop(name, None)


def as_markdown(docstring: str, names: set[str]) -> str:
    """Link the public `names` in a docstring, and fence its `>>>` examples."""

    def link(match: re.Match[str]) -> str:
        return f"[{match[0]}][otfs_jax.{match[1]}]" if match[1] in names else match[0]

    linked = re.sub(r"`(\w+)`", link, docstring)
    return DOCTEST.sub(r"```pycon\n\g<0>\n```", linked)
