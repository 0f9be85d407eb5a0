"""A finite-element plume as a simulator: solves, time and memory. Needs scikit-fem."""

import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import paroed
from paroed.parallel.launcher import mpiexec_command

TESTS = Path(__file__).parents[1] / "tests"


def plume(cells):
    """Solve the plume, and measure what is spent outside its forward and adjoint solves."""
    sys.path.insert(0, str(TESTS))
    from support.plume import BUDGET, NOISE, Plume

    model, spent = Plume(cells), {"solves": 0.0, "prior": 0.0}

    def timed(part, function):
        def call(vector):
            started = time.process_time()
            found = function(vector)
            spent[part] += time.process_time() - started
            return found

        return call

    operator = paroed.Operator(
        timed("solves", model.forward),
        timed("solves", model.adjoint),
        model.F.shape,
        model.times,
        prior=timed("prior", lambda v: model.prior_solve(model.M @ model.prior_solve(v))),
        mass=model.M,
    )
    problem, started = paroed.Problem(operator, BUDGET, noise=NOISE), time.process_time()
    result = paroed.solve(problem)
    own = time.process_time() - started - spent["solves"] - spent["prior"]
    times = (
        f"{spent['solves']:.1f} s in them, {spent['prior']:.1f} s in the prior, {own:.1f} s ours"
    )
    tracemalloc.start()  # the same again, from the solves that were kept
    paroed.solve(problem)
    peak, rank = tracemalloc.get_traced_memory()[1], result.approximation.rank
    tracemalloc.stop()
    yield (
        f"The plume on {model.n:,} nodes",
        f"{result.approximation.solves} solves; sure of "
        f"{result.design.gain / result.design.gain_bound:.2%}; {times}; peak {peak / 1e6:.0f} MB, "
        f"{peak / (8 * rank * model.n):.1f} × rank {rank} × unknowns",
    )


def sweep():
    """Count the solves of a sweep over the plume."""
    with tempfile.TemporaryDirectory() as folder:
        model = {"function": f"{TESTS}/support/plume.py:build", "options.log": f"{folder}/solves"}
        lines = [
            "[model]",
            'kind = "operator"',
            *(f"{k} = {json.dumps(v)}" for k, v in model.items()),
        ]
        lines += ["[design]", "budget = 8", "[solver]", "max_nodes = 0", "[sweep]"]
        lines += ['"design.budget" = [2, 4, 6, 8]', '"noise.variance" = [0.1, 0.01, 0.001]']
        Path(folder, "plume.toml").write_text("\n".join(lines))
        paroed.run_sweep(Path(folder, "plume.toml"), Path(folder, "out"))
        kept = [path.name for path in Path(folder, "out", "built.paroed").iterdir()]
        rows, made = (
            sum("-row" in name for name in kept),
            len(Path(folder, "solves.log").read_text()),
        )
        yield "12 budgets and noises", f"{made} solves: {made - rows} to build, {rows} to judge"


def distributed():
    """Compare the memory of a solver whose vectors stay split, on one rank and on two."""
    for ranks in (1, 2):
        command = [*mpiexec_command(ranks), sys.executable, "-m", __name__]
        found = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        yield f"A distributed solver of 200,000 unknowns on {ranks} rank(s)", found.strip()


def _on_ranks(unknowns=200_000, cells=400):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    own = np.array_split(np.arange(unknowns), comm.size)[comm.rank] * cells // unknowns
    x = np.linspace(0, 1, cells)
    spread = np.exp(x) / (1 + np.square((x[:, None] - x) / 0.08)) * 300 / unknowns
    operator = paroed.Operator(
        lambda part: spread @ comm.allreduce(np.bincount(own, part, cells)),
        lambda readings: (readings @ spread)[own],
        (cells, len(own)),
        rows_per_site=4,
        distributed=True,
    )
    problem = paroed.Problem(operator, 5, noise=0.01, solver=paroed.Solver(max_nodes=0))
    paroed.solve(problem, comm)
    tracemalloc.start()
    result = paroed.solve(problem, comm)
    peak = comm.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
    if comm.rank == 0:
        print(f"{peak / 1e6:.0f} MB a rank; gain {result.design.gain:.9g}")


PARTS = {
    "plume": lambda: plume(20),
    "plume-large": lambda: plume(240),
    "plume-sweep": sweep,
    "distributed": distributed,
}

if __name__ == "__main__":
    _on_ranks()
