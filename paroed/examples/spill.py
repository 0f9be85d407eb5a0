"""A spill that drifts and spreads in a square basin: u_t + v·∇u = κ·Δu, by finite volumes.

The unknown is the concentration at the start. Each site reads it at three later times.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import paroed

STEP = 0.05
"""The length of identity implicit Euler step, in units of time."""

READING_STEPS = (10, 20, 30)
"""The steps after which the sensors read."""


def build(
    comm: object,
    cells: int = 40,
    diffusivity: float = 0.01,
    current: tuple[float, float] = (0.2, 0.1),
) -> paroed.Operator:
    """Return the simulator. It is serial and ignores `comm`: its calls are divided among ranks."""
    width = 1 / cells
    count = cells**2
    identity = sparse.eye(cells)
    difference = sparse.diags([-1.0, 1.0], [0, 1], (cells - 1, cells)) / width
    along = [sparse.kron(difference, identity), sparse.kron(identity, difference)]
    laplacian = sum(axis.T @ axis for axis in along)
    # Upwind fluxes: each face takes the value upstream of it. Nothing crosses the boundary.
    drift = sum(
        -axis.T @ (speed * width * (axis.multiply(axis * speed < 0) * -np.sign(speed)))
        for axis, speed in zip(along, current, strict=True)
    )
    step = splu((sparse.eye(count) + STEP * (drift + diffusivity * laplacian)).tocsc())
    smooth = splu((sparse.eye(count) + 0.05 * laplacian).tocsc())

    field = paroed.Grid([[0, 1], [0, 1]], [cells, cells])
    sites = paroed.Grid([[0, 1], [0, 1]], [12, 12])
    at = np.ravel_multi_index((sites.at(np.arange(sites.count)) * cells).astype(int).T, field.shape)

    def forward(start: np.ndarray) -> np.ndarray:
        state, readings = start, []
        for number in range(1, READING_STEPS[-1] + 1):
            state = step.solve(state)
            if number in READING_STEPS:
                readings.append(state[at])
        return np.transpose(readings).ravel()  # a site's times are consecutive

    def adjoint(readings: np.ndarray) -> np.ndarray:
        # The plain transpose of `forward`: the transposed steps, in reverse order.
        state, readings = np.zeros(count), readings.reshape(len(at), len(READING_STEPS))
        for number in range(READING_STEPS[-1], 0, -1):
            if number in READING_STEPS:
                np.add.at(state, at, readings[:, READING_STEPS.index(number)])
            state = step.solve(state, trans="T")
        return state

    return paroed.Operator(
        forward,
        adjoint,
        shape=(sites.count * len(READING_STEPS), count),
        rows_per_site=len(READING_STEPS),
        sites=sites,
        field=field,
        prior=lambda values: smooth.solve(smooth.solve(values)) / width**2,
        mass=width**2 * sparse.eye(count),
    )
