"""A real SLURM of one node, on loopback, that belongs to whoever starts it."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from support.sweeps import PATIENCE, free_ports, run


@contextmanager
def one_node_slurm():
    """Start it, point SLURM's commands at it, and yield its configuration file."""

    def control(*words):
        command = ["bash", Path(__file__).with_name("one-node-slurm.sh"), *map(str, words)]
        subprocess.run(command, check=True, timeout=PATIENCE, stdout=subprocess.DEVNULL)

    # munge wants a short path that all can enter, which pytest's folders are not.
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as state,
        mock.patch.dict(os.environ, SLURM_CONF=f"{state}/slurm.conf"),
    ):
        try:
            control("start", state, *free_ports(2))
            yield Path(state, "slurm.conf")
        finally:
            control("stop", state)


def jobs(*options):
    return run(["squeue", "--noheader", "--format=%i", *options]).stdout.split()
