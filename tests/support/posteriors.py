"""One small problem for each model, prior and kind of noise."""

import math

import numpy as np
from scipy.sparse.linalg import aslinearoperator
from support.random_problems import definite, spreading

from paroed import (
    Covariance,
    Goal,
    Grid,
    Kernel,
    Lidar,
    Matrix,
    Precision,
    PriorKernel,
    Problem,
    Snapshots,
)

rng = np.random.default_rng(7)
SQUARE = [[0, 1], [0, 1]]

PROBLEMS = {
    "lidar": Problem(Lidar(12, 3, 7, 2), 4, noise=Covariance([[0.02, 0.01], [0.01, 0.03]])),
    "kernel": Problem(
        Kernel("gravity", Grid([[0, 1]], [90]), Grid([[0, 1]], [70]), {"depth": 0.5}), 4, noise=0.1
    ),
    "smooth prior": Problem(
        Kernel(spreading, Grid(SQUARE, [4, 4]), Grid(SQUARE, [7, 5])),
        4,
        noise=0.01,
        prior=PriorKernel("matern32", 0.3, 2.0),
        goal=Goal(box=[[0.1, 0.6], [0.2, 0.9]]),
    ),
    "scattered prior": Problem(
        Kernel("gravity", rng.random((200, 1)), rng.random((60, 1)), {"depth": 0.7}),
        4,
        prior=PriorKernel("matern52", 0.2),
    ),
    "matrix": Problem(
        Matrix(rng.standard_normal((12, 2, 9))),
        4,
        criterion="E",
        noise=rng.uniform(0.1, 2, 12),
        prior=Covariance(definite(rng, 9)),
    ),
    "operator": Problem(
        Matrix(aslinearoperator(rng.standard_normal((12, 70)))),
        4,
        criterion="D",
        prior=Precision(definite(rng, 70)),
        goal=Goal(rng.standard_normal((2, 70))),
    ),
    "no prior": Problem(Matrix(rng.standard_normal((12, 4))), 5, prior=math.inf),
    "snapshots": Problem(Snapshots(5 + rng.standard_normal((8, 14))), 4, noise=0.3),
}
