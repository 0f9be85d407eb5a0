"""Place sensors on the benchmark's field with sgptools, which needs an environment of its own."""

import json
import sys
import time

import gpflow
import numpy as np
from sgptools.methods import get_method

side, sensors, length, noise = json.loads(sys.argv[1])
cells = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
for _ in range(2):  # the first call loads TensorFlow's parts
    np.random.seed(0)  # noqa: NPY002
    started, kernel = time.perf_counter(), gpflow.kernels.Matern32(lengthscales=length)
    method = get_method("ContinuousSGP")(sensors, cells, kernel, noise, X_candidates=cells)
    places, seconds = method.optimize()[0], time.perf_counter() - started
sites = np.square(places[:, None] - cells).sum(axis=-1).argmin(axis=1)
print(json.dumps([sites.tolist(), seconds]))
