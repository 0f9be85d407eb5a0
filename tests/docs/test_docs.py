"""Every command and snippet of the manual runs.

A page's blocks run in order in one empty folder. A block after `<!-- file: NAME -->`, or a TOML
block that begins with `# NAME.toml`, is written to that file. One after `<!-- needs: WHAT -->` is
run by the tests of SLURM or of the study, or by .ci/run.
"""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from paroed.problem_file.document import read_document, with_values

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|needs): (\S+) -->\n+)?^```(\w*)\n(.*?)^```", re.M | re.S)
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def run(command, folder):
    environment = os.environ | {"PATH": PATH, "MPLBACKEND": "agg"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, f"{command[-1]}\n{done.stdout}\n{done.stderr}"
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_blocks_run(page, tmp_path):
    program, pending = "", False

    def flush():
        if pending:
            (tmp_path / "page.py").write_text(program)
            run([sys.executable, "page.py"], tmp_path)

    for kind, name, language, text in BLOCK.findall(page.read_text()):
        named = re.match(r"# (\S+\.toml)\n", text) if language == "toml" else None
        if kind == "needs":
            assert name in ("slurm", "study", "checkout")
        elif kind == "file" or named:
            (tmp_path / (name or named[1])).write_text(text)
        elif language == "sh":
            flush()
            pending = False
            run(["bash", "-euc", text], tmp_path)
        elif language == "python":
            program, pending = program + text, True
        elif language == "toml":
            assert with_values(read_document("lidar"), tomllib.loads(text))
        else:
            assert language in ("text", "json")
    flush()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_ci_runs_the_commands_that_need_the_checkout():
    blocks = BLOCK.findall((ROOT / "README.md").read_text())
    lines = [
        line for _, name, _, text in blocks if name == "checkout" for line in text.splitlines()
    ]
    assert lines
    assert all(line.split("#")[0].strip() in (ROOT / ".ci/run").read_text() for line in lines)


def test_the_benchmarks_and_the_stress_run_start():
    assert "start-up" in run([sys.executable, "-m", "benchmarks", "--help"], ROOT)
    job = run([sys.executable, "-m", "benchmarks.jobs", "solve", '[["lidar"]]'], ROOT)
    assert json.loads(job)["status"] == "optimal"
    assert "5 proven" in run([sys.executable, "tests/stress.py", "trees", "0", "5"], ROOT)
