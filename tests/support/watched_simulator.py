"""A simulator for problem files, which logs each solve and pauses on request."""

import hashlib
import time
from pathlib import Path

import numpy as np

import paroed

HERE = Path(__file__).parent


def build(comm, width=0.3, distributed=False):
    sites, field = np.linspace(0, 1, 300), np.linspace(0, 1, 200)
    own = np.array_split(field, comm.size)[comm.rank] if distributed and comm else field
    F = 1 / (1 + np.square((sites[:, None] - own) / width)) * np.exp(own) / 20

    def logged(vector):
        if not (distributed and comm and comm.rank):
            with open(HERE / "solves.log", "a") as log:
                log.write(hashlib.sha1((vector.round(6) + 0.0).tobytes()).hexdigest() + "\n")
        while (HERE / "pause").exists() and len((HERE / "solves.log").read_text().split()) > 24:
            (HERE / "paused").touch()
            time.sleep(0.05)
        return vector

    def forward(values):
        readings = F @ logged(values)
        return comm.allreduce(readings) if distributed and comm else readings

    return paroed.Operator(
        forward,
        lambda readings: F.T @ logged(readings),
        F.shape,
        rows_per_site=5,
        sites=paroed.Points(sites[2::5]),
        field=paroed.Points(own),
        prior=lambda values: (1 + own) * values,
        distributed=distributed,
    )
