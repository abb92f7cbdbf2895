import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import SMALL, run, start

import otfs_jax as oj

BER = f"ber {SMALL} --receivers ideal-mmse --snr 0,10"
LOOPBACK_UP = """
import fcntl, socket, struct
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))  # SIOCSIFFLAGS
"""


def assert_same_counts(folder, expected):
    found = oj.read_ber_csv(f"{folder}/ber.csv")
    for a, b in zip(found, oj.read_ber_csv(f"{expected}/ber.csv"), strict=True):
        assert (
            a.frames == b.frames
            and abs(a.bit_errors - b.bit_errors) <= 3 < b.bit_errors
        )


def test_a_killed_run_on_three_devices_resumes_to_the_counts_of_one_device():
    line = f"{BER} --frames 20000"
    process = start(
        [
            "-m",
            "otfs_jax",
            *shlex.split(f"{line} --devices 3 --batch-size 5 --out many"),
        ],
        stderr=subprocess.DEVNULL,
    )
    try:
        while not Path("many/counts.json").exists():
            assert process.poll() is None
            time.sleep(0.02)
    finally:
        process.kill()
        process.wait()
    assert not Path("many/ber.csv").exists()
    run(f"{line} --out many")
    run(f"{line} --out one")
    assert_same_counts("many", "one")


def test_two_processes_give_the_counts_of_one():
    """Both run inside a network namespace of their own, which has loopback and nothing else."""
    isolate = ["unshare", "--net", "--map-root-user"]
    try:
        subprocess.run(
            [*isolate, sys.executable, "-c", LOOPBACK_UP],
            check=True,
            capture_output=True,
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("no network namespace can be made here")
    line = (
        f"{BER} --frames 101 --devices 1 --out two --coordinator 127.0.0.1:7311 "
        "--num-processes 2"
    )
    script = f"""{LOOPBACK_UP}
import subprocess, sys
command = [sys.executable, "-m", "otfs_jax", *{shlex.split(line)}, "--process-id"]
processes = [subprocess.Popen([*command, index]) for index in "01"]
try:
    sys.exit(any([process.wait(120) for process in processes]))
finally:
    for process in processes:
        process.kill()
"""
    assert start(["-c", script], prefix=isolate).wait() == 0
    run(f"{BER} --frames 101 --out one")
    assert_same_counts("two", "one")
