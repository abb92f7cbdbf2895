"""What the site needs beyond its settings: formulas, the notebooks, and our docstrings' habits.

mkdocs.yml names this file twice. MkDocs calls the `on_...` functions, and Griffe, which
reads the source for mkdocstrings, calls `Reference`.
"""

import html
import re
import tomllib
from itertools import combinations, product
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
        # Griffe would write the dataclasses' constructors only after this extension has run.
        griffe.DataclassesExtension().on_package(pkg=pkg)
        public = {
            name: alias.final_target
            for name, alias in pkg.members.items()
            if alias.is_alias and alias.target_path.startswith(f"{pkg.name}.")
        }
        objects = set(public.values())
        for kind in filter(lambda each: each.is_class, public.values()):
            kind.decorators = []  # So that it does not write a hidden one again.
            add_constructor(kind)
            classes = [kind, *kind.mro()]
            hide_internal(classes)
            inherit_docstrings(classes)
            objects.update(each for owner in classes for each in owner.members.values())
        for each in objects:
            if isinstance(each, griffe.Function):
                spell_out_defaults(each, pkg)
        for docstring in {each.docstring for each in objects} - {None}:
            names = set(public) - {docstring.parent.name}
            docstring.value = as_markdown(docstring.value, names)


def add_constructor(kind: griffe.Class) -> None:
    """Equinox's modules and named tuples take their fields, which Griffe cannot know."""
    fields = {
        name: as_parameter(field)
        for owner in (*reversed(kind.mro()), kind)
        for name, field in owner.attributes.items()
        if not field.is_alias
        and field.annotation
        and "instance-attribute" in field.labels
    }
    if fields and "__init__" not in kind.all_members:
        parameters = griffe.Parameters(griffe.Parameter("self"), *fields.values())
        kind.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def as_parameter(field: griffe.Attribute) -> griffe.Parameter:
    """A field as an argument. Its default may be inside a call of `field`."""
    default, given = field.value, {}
    if isinstance(default, griffe.ExprCall) and str(default.function).endswith("field"):
        given = {argument.name: argument.value for argument in default.arguments}
        factory = given.get("default_factory")
        default = f"{factory}()" if factory else given.get("default")
    kind = "keyword_only" if "kw_only" in given else "positional_or_keyword"
    return griffe.Parameter(
        field.name,
        annotation=field.annotation,
        kind=griffe.ParameterKind[kind],
        default=default,
    )


def spell_out_defaults(function: griffe.Function, package: griffe.Module) -> None:
    """Show a default's value, since a reader cannot look up a private constant."""
    for parameter in function.parameters:
        if isinstance(parameter.default, griffe.ExprName | griffe.ExprAttribute):
            root, _, path = parameter.default.canonical_path.partition(".")
            if root == package.name and package[path].is_attribute:
                parameter.default = package[path].value


def hide_internal(classes: list[griffe.Class]) -> None:
    """Remove the internal members from a class and its bases."""
    for owner, listed in product(classes, classes):
        for name in INTERNAL.get(listed.name, ()):
            owner.members.pop(name, None)


def inherit_docstrings(classes: list[griffe.Class]) -> None:
    """A member that overrides another and has no docstring keeps the other's."""
    for owner, base in combinations(classes, 2):
        for name in (owner.members.keys() & base.members.keys()) - {"__init__"}:
            owner[name].docstring = owner[name].docstring or base[name].docstring


def as_markdown(docstring: str, names: set[str]) -> str:
    """Link the pages and public `names` in a docstring, and fence its `>>>` examples."""

    def link(match: re.Match[str]) -> str:
        return f"[{match[0]}][otfs_jax.{match[1]}]" if match[1] in names else match[0]

    linked = re.sub(r"`(\w+)`", link, docstring)
    linked = re.sub(r"docs/([\w/-]+\.md)", r"[\g<0>](../\1)", linked)
    return DOCTEST.sub(r"```pycon\n\g<0>\n```", linked)
