import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from commands import SMALL, run, start

import otfs_jax as oj
from otfs_jax.parallel import cluster
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.devices import local_sharding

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


@pytest.mark.slow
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


def test_the_devices_of_one_process_never_wait_for_each_other():
    """XLA would abort a collective in which one device lags by 40 s."""
    square = Bound(jax.numpy.square)
    assert cluster.over_devices(square, np.arange(5)).tolist() == [0, 1, 4, 9, 16]
    run = jax.jit(cluster._run, static_argnums=(2, 3))
    lowered = run.lower(square, np.arange(6), local_sharding(), True)
    assert "all-" not in lowered.compile().as_text()


def on_two_hosts(line, first, second):
    """Each process's status and standard error, given each one's own options.

    Both run inside a network namespace of their own, which has loopback and nothing else.
    """
    isolate = ["unshare", "--net", "--map-root-user"]
    try:
        subprocess.run(
            [*isolate, sys.executable, "-c", LOOPBACK_UP],
            check=True,
            capture_output=True,
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("no network namespace can be made here")
    line += " --coordinator 127.0.0.1:7311 --num-processes 2 --process-id"
    lines = [shlex.split(f"{line} {i} {own}") for i, own in enumerate((first, second))]
    script = f"""{LOOPBACK_UP}
import json, subprocess, sys
processes = [
    subprocess.Popen([sys.executable, "-m", "otfs_jax", *line], stdout=-3, stderr=-1, text=True)
    for line in {lines}
]
try:
    errors = [process.communicate(timeout=120)[1] for process in processes]
    print(json.dumps([[p.returncode, error] for p, error in zip(processes, errors)]))
finally:
    for process in processes:
        process.kill()
"""
    process = start(["-c", script], prefix=isolate, stdout=subprocess.PIPE)
    return json.loads(process.communicate()[0])


@pytest.mark.slow
def test_hosts_with_different_cores_give_the_counts_of_one():
    line = f"{BER} --frames 101"
    ends = on_two_hosts(line, "--devices 1 --out two", "--devices 3 --out unused")
    assert [status for status, _ in ends] == [0, 0], ends
    run(f"{line} --out one")
    assert_same_counts("two", "one")
    assert not Path("unused").exists()


@pytest.mark.slow
def test_hosts_with_different_cores_train_the_model_of_one():
    line = f"train noise {SMALL} --steps 4 --batch-size 5 --validation-size 3"
    ends = on_two_hosts(f"{line} --out two", "--devices 2", "--devices 1")
    assert [status for status, _ in ends] == [0, 0], ends
    run(f"{line} --out one")
    one, two = (oj.load_model(f"{name}/model.npz").noise_var for name in ("one", "two"))
    np.testing.assert_allclose(two, one, rtol=1e-3)


@pytest.mark.slow
def test_hosts_with_different_settings_both_stop():
    for status, error in on_two_hosts(f"{BER} --frames 9", "--snr 5", "--snr 6"):
        assert (
            status == 1 and "another snr_db than process 0: [6.0], not [5.0]" in error
        )
    assert not Path("results").exists()


@pytest.mark.slow
def test_when_the_first_host_refuses_its_folder_the_others_stop_too():
    Path("results").mkdir()
    Path("results/ber.csv").touch()
    for status, error in on_two_hosts(f"{BER} --frames 9", "", ""):
        assert status == 1 and "holds another run's results" in error
