"""A job's memory limit, as each version of cgroups shows it."""

import pytest

import paroed
from paroed.parallel import memory

VERSIONS = [
    ("0::/job/step", "job", "max", "current", "inactive_file"),
    ("4:memory:/job/step", "memory/job", "limit_in_bytes", "usage_in_bytes", "total_inactive_file"),
]


@pytest.mark.parametrize(("line", "folder", "limit", "used", "cache"), VERSIONS)
def test_a_limit_on_the_job_refuses_its_step(
    tmp_path, monkeypatch, line, folder, limit, used, cache
):
    (group := tmp_path / folder).mkdir(parents=True)
    (group / f"memory.{limit}").write_text("500000000\n")
    (group / f"memory.{used}").write_text("400000000\n")
    (group / "memory.stat").write_text(f"{cache} 50000000\n")
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    grid = paroed.Grid([[0, 1], [0, 1]], [2000, 2000])
    with pytest.raises(paroed.InputError, match="needs 224 MB of memory, but 150 MB is available"):
        paroed.solve(paroed.Problem(paroed.Kernel("gravity", grid, grid), 5))
