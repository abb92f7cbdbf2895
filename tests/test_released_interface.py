"""A program written against a release keeps working. Never regenerate data/interfaces."""

import json

import pytest
from commands import ROOT
from interface import interface

RELEASES = sorted((ROOT / "tests" / "data" / "interfaces").glob("*.json"))
# With no bound, `equalize_file` infers the spectrum, and decodes all that 1 kHz did.
# With no code, `detect` still makes 8 iterations.
NEW_DEFAULTS = {
    ("equalize_file", "max_doppler"): "None",
    ("detect", "iterations"): "None",
}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_every_released_call_still_binds_and_keeps_its_defaults(released):
    names = interface()["names"]
    for name, old in released["names"].items():
        new = {parameter: rest for parameter, *rest in names[name]}
        for place, (parameter, kind, default) in enumerate(old):
            new_kind, new_default = new.pop(parameter)
            assert new_kind == kind, (name, parameter)
            assert kind == "KEYWORD_ONLY" or names[name][place][0] == parameter, name
            expected = NEW_DEFAULTS.get((name, parameter), default)
            assert default == "required" or new_default == expected, (name, parameter)
        assert all(default != "required" for _, default in new.values()), name


def test_every_released_flag_still_takes_its_choices(released):
    flags = interface()["flags"]
    for flag, choices in released["flags"].items():
        assert set(choices) <= set(flags[flag]), flag
