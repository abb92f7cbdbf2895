"""One set of limits, applied before any work."""

import re
from pathlib import Path

import pytest
from commands import ROOT, SMALL, failure

import otfs_jax as oj
from otfs_jax.core.limits import LIMITS

HUGE = "--num-subcarriers 100000 --num-symbols 100000"
SENT = "transmit --out s.npy"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{SENT} {HUGE}", "cells in a frame"),
        (f"equalize s.npy --out r.npz {HUGE}", "cells in a frame"),
        (f"ber {HUGE}", "cells in a frame"),
        (f"train {HUGE}", "cells in a frame"),
        (f"{SENT} --frames 1000000000000", "--frames is"),
        (f"{SENT} --frames 1000000000", "samples in a file"),
        (f"{SENT} --frames 10000 --oversample 10000", "samples in a file"),
        (f"{SENT} --gap 10000000000", "--gap is"),
        (f"{SENT} --preamble-length {10**30}", "--preamble-length is"),
        ("train --batch-size 100000000", "--batch-size is"),
        ("train --batch-size 200000", "samples in a batch"),
        ("train --validation-size 100000000", "--validation-size is"),
        ("train --steps 1000000000", "--steps is"),
        ("train --rounds 1000000", "--rounds is"),
        ("ber --frames 200000 --batch-size 200000", "samples in a batch"),
        ("ber --num-paths 2,100000000", "--num-paths is"),
        ("ber --devices 100000", "--devices is"),
        ("ber --speed 1:1:999 --carrier 1:1:999", "settings in a sweep"),
        (f"ber {SMALL} --receive-antennas 9", "--receive-antennas is"),
        ("bench --repeats 1000000000", "--repeats is"),
    ],
)
def test_a_command_refuses_at_once_and_leaves_nothing(line, cause, capsys):
    message = failure(line, capsys)
    assert cause in message and "limit" in message and "`" not in message
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "call",
    [
        lambda: oj.Frame(100_000, 100_000),
        lambda: oj.make_preamble(10**10),
        lambda: oj.transmit_file("s.npy", frames=10**12),
        lambda: oj.simulate_ber(batch_size=10**8),
        lambda: oj.use_cpu_cores(10**6),
    ],
)
def test_the_library_has_the_same_limits(call):
    with pytest.raises(oj.InputError, match="limit"):
        call()


def test_the_manual_states_each_limit():
    text = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8").lower()
    rows = re.findall(r"^\|(.*)\| ([\d,]+) \|$", text, re.MULTILINE)
    for name, limit in LIMITS.items():
        spelled = name if " " in name else f"`--{name.replace('_', '-')}`"
        assert [value for names, value in rows if spelled in names] == [f"{limit:,}"]
