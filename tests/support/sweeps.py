"""A small sweep whose runs can be watched, and real processes to run it in."""

import csv
import json
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
PAROED = [sys.executable, "-m", "paroed"]
PATIENCE = 200
"""Seconds to wait for anything, on a loaded machine."""

PROBLEM = """
[model]
kind = "kernel"
function = "kernel.py:bump"
options = { width = 3 }
[sites]
box = [[0.0, 1.0]]
shape = [60]
[field]
box = [[0.1, 0.8]]
shape = [40]
[noise]
variance = 1e-4
[design]
budget = 7
[solver]
max_nodes = 0
"""


class Watched:
    """A folder with a problem whose kernel is watched_kernel.py, swept over `widths`."""

    def __init__(self, folder, widths=(2, 3, 4), more=""):
        self.folder, self.problem, self.out = folder, folder / "problem.toml", folder / "out"
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(__file__).with_name("watched_kernel.py"), folder / "kernel.py")
        self.problem.write_text(f'{PROBLEM}[sweep]\n"model.options.width" = {list(widths)}\n{more}')

    def command(self, name, *options):
        return [*PAROED, name, self.problem, "--out", self.out, *options]

    def runs(self):
        """Return the (width, process number) of each run on each rank so far."""
        log = self.folder / "runs.log"
        lines = log.read_text().splitlines() if log.exists() else []
        return [tuple(map(int, line.split())) for line in lines]

    def widths_run(self):
        return sorted(width for width, _ in self.runs())

    def touch(self, name):
        (self.folder / name).touch()

    def remove(self, name):
        (self.folder / name).unlink()

    def wait_for_pause(self):
        wait_until((self.folder / "paused").exists)

    def column(self, name):
        return [row[name] for row in table(self.out)]


def table(folder):
    with open(folder / "results.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def environment(**more):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"], "/usr/sbin"])
    limits = {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": str(PATIENCE)}
    return {**os.environ, "PATH": path, **limits, **more}


class Running:
    """A started command, with its output in files so that nothing blocks on a pipe."""

    def __init__(self, command, logs, cwd, variables):
        self.logs, self.family = logs, set()
        with open(logs / "out", "wb") as out, open(logs / "err", "wb") as err:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                cwd=cwd,
                env=environment(**variables),
                start_new_session=True,
            )
        self.head = psutil.Process(self.process.pid)

    def output(self, name="err"):
        return (self.logs / name).read_text()

    def processes(self):
        """List this process and all that it was ever seen to have started."""
        with suppress(psutil.NoSuchProcess):
            self.family |= {self.head, *self.head.children(recursive=True)}
        return [process for process in self.family if is_alive(process)]

    def finish(self):
        status = self.process.wait(PATIENCE)
        return subprocess.CompletedProcess([], status, self.output("out"), self.output())

    def kill(self):
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()


@contextmanager
def started(command, cwd=None, quiet=False, **variables):
    """Start a command, and in the end kill whatever is left of it."""
    with tempfile.TemporaryDirectory() as logs:
        running = Running(command, Path(logs), cwd, variables)
        try:
            yield running
        finally:
            running.kill()
            running.process.wait(PATIENCE)
            if not quiet:
                print(running.output(), end="")  # pytest shows it if the test fails


def run(command, status=0, cwd=None, **variables):
    with started(command, cwd, **variables) as running:
        done = running.finish()
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening_hosts(processes):
    """Return the addresses that the processes accept connections on."""
    hosts = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            sockets = process.net_connections("tcp")
            hosts |= {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN}
    return hosts


def free_ports(count):
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [server.getsockname()[1] for server in servers]
    for server in servers:
        server.close()
    return ports
