"""A job's limits on memory and time, in files as each version shows them and in real groups."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.sweeps import PATIENCE
from threadpoolctl import threadpool_info, threadpool_limits

import paroed
from paroed.parallel import Team, cgroups, memory, node

MEMORY = [
    ("0::/job/step", "job", "max", "current", ""),
    ("4:memory:/job/step", "memory/job", "limit_in_bytes", "usage_in_bytes", "total_"),
]


@pytest.fixture
def group(tmp_path, monkeypatch):
    def make(line, folder, files):
        (tmp_path / folder).mkdir(parents=True)
        for name, content in files.items():
            (tmp_path / folder / name).write_text(f"{content}\n")
        (tmp_path / "own").write_text(line)

    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "own")
    return make


@pytest.mark.parametrize(("line", "folder", "limit", "used", "prefix"), MEMORY)
def test_a_limit_on_the_job_refuses_its_step(group, line, folder, limit, used, prefix):
    files = {f"memory.{limit}": 500_000_000, f"memory.{used}": 400_000_000}
    group(line, folder, files | {"memory.stat": f"{prefix}inactive_file 50000000"})
    grid = paroed.Grid([[0, 1], [0, 1]], [4000, 4000])
    with pytest.raises(paroed.InputError, match=r"needs .* of memory, but 150 MB is available"):
        paroed.solve(paroed.Problem(paroed.Kernel("gravity", grid, grid), 5))


@pytest.mark.parametrize(("line", "folder", "limit", "used", "prefix"), MEMORY)
def test_file_cache_is_not_used_memory(group, line, folder, limit, used, prefix):
    stat = f"{prefix}active_file 400000000\n{prefix}inactive_file 50000000\n{prefix}shmem 9"
    files = {f"memory.{limit}": 500_000_000, f"memory.{used}": 499_000_000, "memory.stat": stat}
    group(line, folder, files)
    assert memory.available() == 451e6


@pytest.mark.parametrize(
    ("line", "folder", "files", "cores"),
    [
        ("0::/job/step", "job", {"cpu.max": "100000 100000"}, 1),
        ("0::/job", "job", {"cpu.max": "250000 100000"}, 2),
        ("0::/job", "job", {"cpu.max": "20000 100000"}, 1),
        ("0::/job", "job", {"cpu.max": "max 100000"}, 8),
        ("2:cpu,cpuacct:/a", "cpu/a", {"cpu.cfs_quota_us": 500, "cpu.cfs_period_us": 500}, 1),
        ("2:cpu,cpuacct:/a", "cpu/a", {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 500}, 8),
    ],
)
def test_a_quota_limits_the_threads_of_a_solve(group, monkeypatch, line, folder, files, cores):
    group(line, folder, files)
    monkeypatch.setattr(node, "allowed_cores", lambda: frozenset(range(8)))
    for name in node.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert node.core_count() == cores
    with threadpool_limits(2), node.shared_threads(Team()):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert max(pool["num_threads"] for pool in pools) == min(cores, 2)


@pytest.fixture
def inside():
    """Run code in a new group, below this process's own so that every limit above still holds."""

    def run(controller, limits, code, folder):
        levels = (level for level in cgroups._levels(controller) if level[1].is_dir())
        version, parent = next(levels, (2, Path("/absent")))
        made = parent / f"paroed-test-{os.getpid()}"
        try:
            made.mkdir()
            stack.callback(made.rmdir)
            for name, value in limits[version].items():
                (made / name).write_text(str(value))
        except OSError as error:
            pytest.skip(f"this machine gives no {controller} group: {error}")
        enter = 'echo $$ >"$0/cgroup.procs" && exec "$@"'
        return subprocess.run(
            ["sh", "-c", enter, made, sys.executable, "-c", code],
            capture_output=True,
            text=True,
            cwd=folder,
            timeout=PATIENCE,
            env={k: v for k, v in os.environ.items() if k not in node.THREAD_VARIABLES},
        )

    with ExitStack() as stack:
        yield run


def test_a_real_group_full_of_file_cache_solves(inside, tmp_path):
    code = """
import os, numpy, paroed
from paroed.parallel import Team, cgroups, memory

with open("cached", "wb") as file:
    for _ in range(400):
        file.write(bytes(1 << 20))
    os.fsync(file.fileno())
for _ in range(3):  # pages that are read again become active
    with open("cached", "rb") as file:
        while file.read(1 << 20):
            pass
room = cgroups.memory_room()
memory.require(Team(), 300e6, "a solve")
numpy.ones(300_000_000, "u1")  # the kernel does give the room
print(room, paroed.solve(paroed.Problem(paroed.Lidar(), 6)).status)
os.remove("cached")
"""
    limits = {1: {"memory.limit_in_bytes": 600 << 20}, 2: {"memory.max": 600 << 20}}
    done = inside("memory", limits, code, tmp_path)
    assert done.returncode == 0, done.stderr
    assert 400 << 20 < float(done.stdout.split()[0]) < 600 << 20


def test_a_real_quota_of_one_core_gives_one_thread(inside, tmp_path):
    code = """
import paroed, threadpoolctl
seen = set()
count = lambda _: seen.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
paroed.solve(paroed.Problem(paroed.Lidar(), 6), progress=count)
print(seen)
"""
    limits = {1: {"cpu.cfs_quota_us": 100_000}, 2: {"cpu.max": "100000 100000"}}
    done = inside("cpu", limits, code, tmp_path)
    assert done.stdout == "{1}\n", done.stderr
