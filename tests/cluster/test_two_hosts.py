"""Two hosts: network namespaces of the test's own, joined by one link."""

import json
import os
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
from support.requirements import is_root, require, require_program
from support.sweeps import ROOT, Watched, run, started, summary, wait_until

import paroed
from paroed.parallel.launcher import library

ADDRESSES = ("10.77.0.1", "10.77.0.2")  # they exist only inside the namespaces
# The field lies off centre, so that no two layouts tie.
SETTINGS = ["sites.shape=[30,30]", "field.shape=[30,30]", "field.box=[[0.1,0.8],[0.3,1.2]]"]

# In place of ssh: run the command in the host's namespace, under that host's name.
REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=PREFIX${1##*.}
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host && exec $*"
"""


@pytest.fixture
def prefix():
    """Make two hosts, named by this prefix and the last number of their address."""
    ip = require_program("ip", package="iproute2")
    require(is_root(), "root, to make network namespaces")
    require("MPICH" in (library() or ""), "MPICH, whose mpiexec takes a remote shell")
    prefix = f"paroed{os.getpid()}h"
    with ExitStack() as stack:
        for host in (f"{prefix}1", f"{prefix}2"):
            made = subprocess.run([ip, "netns", "add", host], capture_output=True, text=True)
            require(made.returncode == 0, f"network namespaces ({made.stderr.strip()})")
            stack.callback(run, [ip, "netns", "delete", host])
        run(f"ip -n {prefix}1 link add wire type veth peer name wire netns {prefix}2".split())
        for number, address in enumerate(ADDRESSES, 1):
            for words in (f"addr add {address}/30 dev wire", "link set wire up", "link set lo up"):
                run(f"ip -n {prefix}{number} {words}".split())
        # The kernel reports a link as up only a moment later, and UCX passes over any other.
        wait_until(lambda: all(link(f"{prefix}{n}")["operstate"] == "UP" for n in (1, 2)))
        yield prefix


def link(host):
    return json.loads(run(f"ip -n {host} -s -j link show wire".split()).stdout)[0]


def test_two_hosts_give_the_answer_of_one(tmp_path, prefix):
    shell = tmp_path / "remote-shell"
    shell.write_text(REMOTE_SHELL.replace("PREFIX", prefix))
    shell.chmod(0o755)
    hosts = f"-localhost {ADDRESSES[0]} -hosts {','.join(ADDRESSES)}"
    options = [word for setting in SETTINGS for word in ("--set", setting)]
    solve = [ROOT / "launch/mpiexec.sh", 2, "gravity", *options, "--out", tmp_path / "out"]
    run(
        ["ip", "netns", "exec", f"{prefix}1", *solve],
        MPIEXEC_OPTIONS=f"-launcher ssh -launcher-exec {shell} {hosts}",
        UCX_TLS="tcp,self",
        UCX_NET_DEVICES="wire",
    )
    alone = paroed.solve(paroed.load_problem("gravity", SETTINGS))
    across = summary(tmp_path / "out")
    assert (across["status"], across["ranks"]) == ("optimal", 2)
    assert across["relaxed"]["gain"] == pytest.approx(alone.relaxed.gain, rel=2e-6)
    assert np.array_equal(np.load(tmp_path / "out/selected.npy"), alone.selected)

    # The ranks must sum an information matrix, which is far more than the launcher sends.
    least = alone.approximation.rank**2 * 8 / 2
    counts = link(f"{prefix}2")["stats64"]
    assert min(counts["rx"]["bytes"], counts["tx"]["bytes"]) > least > 50_000


def test_dask_on_two_hosts_needs_a_shared_folder_and_says_so(tmp_path, prefix):
    def on(host, *command):
        return ["ip", "netns", "exec", f"{prefix}{host}", *command]

    shared, own = Watched(tmp_path / "shared", [2]), Watched(tmp_path / "own", [2])
    address, quiet = f"tcp://{ADDRESSES[0]}:8786", ["--no-dashboard", "--dashboard-address"]
    scheduler = ["dask", "scheduler", "--host", ADDRESSES[0], *quiet, "127.0.0.1:0"]
    worker = [
        "dask",
        "worker",
        address,
        "--host",
        ADDRESSES[1],
        "--no-nanny",
        *quiet,
        "127.0.0.1:0",
    ]
    # The second host has a disk of its own at that path, even with a sweep's folder on it.
    disk = 'mount -t tmpfs none "$0" && mkdir "$0/out" && touch "$0/out/sweep.json" && exec "$@"'
    with (
        started(on(1, *scheduler)),
        started(on(2, "unshare", "--mount", "sh", "-c", disk, own.folder, *worker)) as second,
    ):
        run(on(1, *shared.command("sweep", "--scheduler", address)))
        assert shared.runs() == [(2, second.process.pid)]
        refusal = run(on(1, *own.command("sweep", "--scheduler", address)), status=1).stderr
        robust = own.command("solve", "--scheduler", address, "--set=scenarios.noise.variance=[1]")
        with started(on(1, *robust, f"--out={tmp_path}/robust")) as solving:
            unbuilt = solving.finish()
    assert shared.column("status") == ["optimal"]
    assert f"a Dask worker cannot see {own.out}; a sweep needs a shared file system" in refusal
    assert unbuilt.returncode in (1, 2) and "Traceback" not in unbuilt.stderr
    assert "worker" in unbuilt.stderr.partition("error: ")[2], unbuilt.stderr
