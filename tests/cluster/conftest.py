"""The SLURM of these tests."""

import pytest
from support.requirements import is_root, require, require_program
from support.slurm import one_node_slurm


@pytest.fixture(scope="module")
def slurm():
    for program, package in [("slurmctld",) * 2, ("slurmd",) * 2, ("munged", "munge")]:
        require_program(program, package=package)
    require_program("sbatch", package="slurm-client")
    require(is_root(), "root, to start SLURM")
    with one_node_slurm() as configuration:
        yield configuration
