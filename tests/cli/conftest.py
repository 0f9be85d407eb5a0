"""Ways to run the command line, each in an empty folder of the test's own."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from support.requirements import require

from paroed.cli import main
from paroed.parallel.launcher import library, mpiexec_command

PATIENCE = 200
"""Seconds after which a process counts as hung, on a loaded machine."""

EARLIER = Path(__file__).parents[1] / "fixtures" / "result-format-1"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def error(self, status=2):
        """Return the one message of a run that failed cleanly."""
        assert (self.status, "Traceback" in self.err) == (status, False), self.err
        assert self.err.count("error: ") == 1, self.err
        assert "Chose" not in self.out
        return self.err.partition("error: ")[2]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def paroed(capsys):
    """Run a command in this process."""

    def run(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def mpiexec():
    require(library(), "an MPI library (pip install mpich)")
    return mpiexec_command(2)


@pytest.fixture
def process(request):
    """Run a command, or with `code` a script, in one process or on two ranks."""

    def run(*words, ranks=1, before=(), code=None, **options):
        launcher = request.getfixturevalue("mpiexec") if ranks == 2 else []
        program = ["-m", "paroed"] if code is None else ["-c", code]
        command = [*launcher, *before, sys.executable, *program, *map(str, words)]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, **pipes | options, encoding="utf-8") as child:
            try:
                out, err = child.communicate(timeout=PATIENCE)
            finally:
                child.terminate()  # not kill: a launcher must get the chance to end its ranks
        return Outcome(child.returncode, out, err)

    return run


@pytest.fixture
def earlier():
    """Put a result in the folder `out`, and check at the end that no byte of it has changed."""

    def content():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    folder = shutil.copytree(EARLIER, Path("out").absolute())
    before = content()
    yield folder
    assert content() == before


@pytest.fixture
def wells():
    """Write a problem whose answer is sites 0 and 2, with the objective 1/101 + 1/2."""
    Path("f.csv").write_text("name,upper,lower\nNorth,10,0\nEast,9,0\nSouth,0,1\n")
    Path("p.toml").write_text('[model]\nkind = "matrix"\nfile = "f.csv"\n[design]\nbudget = 2\n')
    return "p.toml"
