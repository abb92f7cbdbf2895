"""Every example in the README and the docs runs. Docstrings' examples run as doctests."""

import inspect
import re
from pathlib import Path

import pytest
from commands import ROOT, run, start
from interface import INTERNAL

import otfs_jax as oj

TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {TUTORIAL})]
HOW_TOS = {
    "unrolled-detector": (
        "all(needed[f'trained, {n}'] < needed[f'detect, {n}'] - 0.15 for n in (2, 3, 4))"
    ),
    "convolutional-denoiser": "min(needed['demapper'] - needed['trained']) > 2",
    "own-channel": "all(b.ber < a.ber_high < 0.01 and b.nmse < 0.01 for a, b in results.values())",
    "sweep": "30 * points[-1].ber < 3 * points[-2].ber < points[-3].ber and len(dampings) == 6",
    "dropout-and-metrics": "ours.ber < 1.1 * mmse.ber and 'activation is gelu' in refusal",
    "numpy-baseline": "abs(theirs.bit_errors - ours.bit_errors) <= 1 < ours.bit_errors",
    "own-training-loop": "ber['trained'] < 1.1 * ber['no filter'] < ber['uncorrected'] / 10",
}
# The examples run as written, but stop early.
SHORT = {"ber": " --frames 2", "train": " --steps 2 --batch-size 2"}


@pytest.mark.parametrize(
    "page",
    [*PAGES, TUTORIAL, *sorted(ROOT.glob("docs/*/*.md"))],
    ids=lambda page: page.name,
)
def test_the_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", file.read_text(encoding="utf-8"))
            slugs = [
                re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles
            ]
            assert anchor in slugs, (target, anchor)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_the_examples_run(page):
    text = page.read_text(encoding="utf-8")
    names = {"__name__": __name__}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec", dont_inherit=True), names)
        elif language == "toml":
            Path("example.toml").write_text(code)
            run("ber --config example.toml --frames 2")
        for line in re.findall(r"(?m)^otfs-jax ([^#\n]*)", code):
            run(line + SHORT.get(line.split()[0], ""))


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(capsys):
    def numbers(text):
        return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]

    text = TUTORIAL.read_text(encoding="utf-8")
    steps = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", text, re.DOTALL)
    assert len(steps) == text.count("```python")
    names = {"__name__": __name__}
    for code, shown in steps:
        exec(compile(code, TUTORIAL.name, "exec", dont_inherit=True), names)
        printed = capsys.readouterr().out
        assert numbers(printed) == pytest.approx(numbers(shown), rel=0.02), printed


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(p.stem for p in ROOT.glob("docs/how-to/*.md")))
def test_a_how_to_gains_what_it_says(name):
    text = (ROOT / "docs" / "how-to" / f"{name}.md").read_text(encoding="utf-8")
    code = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    script = "\n".join([*code, f"assert {HOW_TOS[name]}"])
    assert start(["-c", script]).wait() == 0


def test_every_public_name_is_in_the_reference_once():
    pages = [
        page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md")
    ]
    listed = re.findall(r"(?m)^::: otfs_jax\.(\S+)", "\n".join(pages))
    assert sorted(listed) == sorted(oj.__all__)


def test_the_members_that_are_listed_as_internal_exist():
    # One that was renamed would otherwise become public in silence.
    public = filter(inspect.isclass, (getattr(oj, name) for name in oj.__all__))
    classes = {base.__name__: base for kind in public for base in kind.__mro__}
    for name, members in INTERNAL.items():
        present = {*dir(classes[name]), *inspect.get_annotations(classes[name])}
        assert set(members) <= present, name
