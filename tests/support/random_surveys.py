"""Seeded inputs with names, each in an order of its own, and the answer by enumeration."""

import itertools

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

import paroed
from paroed.names import site_names

NAMINGS = (
    ["Mill", "Ford", "Weir 2", "Pier 4 South", "Zürich", "St. Ives"],
    ["5101", "5108", "77", "5122", "903", "12"],
)
UNKNOWNS = ["recharge", "storage", "leakage", "drain"]
KINDS = ("rows", "precision", "variances", "grouped", "snapshots", "kriging")


class Survey:
    """Random inputs with names. Each leaves here with its rows and columns in a new order."""

    def __init__(self, kind, seed, names):
        self.kind, self.rng, self.names = kind, np.random.default_rng(seed), names
        self.unknowns = names if kind in ("snapshots", "kriging") else UNKNOWNS
        random, size = self.rng.standard_normal, len(self.unknowns)
        self.owners = np.array([0, 1, 2, 3, 4, 5, *([0, 0, 3] if kind == "grouped" else [])])
        self.rows = random((len(self.owners), 4)) if self.unknowns is UNKNOWNS else np.eye(6)
        self.history = random((12, 6)) @ random((6, 6))
        self.prior = np.cov(self.history.T)[:size, :size]
        if kind == "variances":
            self.prior = np.diag(np.diag(self.prior))
        self.noise = np.diag(self.rng.uniform(0.2, 2, 6))
        if kind == "precision":
            self.noise += np.cov(random((6, 9)))
        self.goal = random((2, size))
        if kind in ("variances", "snapshots"):
            self.goal = np.diag(self.rng.uniform(0.3, 2, size))
        self.costs, self.places = self.rng.uniform(1, 1.3, 6), self.rng.random((6, 2))
        self.places[:, 0] = [0.1, 0.2, 0.3, 0.4, 0.7, 0.8]

    def faults(self, problem, result):
        """List how a result differs from the best layout."""
        chosen, objective = self.best()
        found = set(site_names(problem.model)[result.selected])
        said = [result.design.objective, paroed.evaluate(problem, sorted(chosen)).objective]
        right = found == chosen and np.allclose(said, objective, rtol=1e-7, atol=0)
        return [] if right else [f"{found} with {said}, not {chosen} with {objective}"]

    def best(self):
        """Enumerate: Ford is forbidden, the last site required, and at most one stands west."""

        def left(sites):
            read = np.flatnonzero(np.isin(self.owners, sites))
            rows, owners = self.rows[read], self.owners[read]
            noise = self.noise[np.ix_(owners, owners)]
            noise = np.diag(np.diag(noise)) if self.kind == "grouped" else noise
            seen = rows @ self.prior
            after = self.prior - seen.T @ np.linalg.solve(seen @ rows.T + noise, seen)
            return np.trace(self.goal @ after @ self.goal.T)

        layouts = [
            [*some, 5]
            for size in range(4)
            for some in itertools.combinations([0, 2, 3, 4], size)
            if self.costs[[*some, 5]].sum() <= 3.5 and not {0, 2} <= set(some)
        ]
        best = min(layouts, key=left)
        return {self.names[site] for site in best}, left(best)

    def table(self, values, index, columns):
        frame = pd.DataFrame(values, pd.Index(index, name="name"), columns)
        return frame.iloc[self.rng.permutation(len(index)), self.rng.permutation(len(columns))]

    def inputs(self):
        """Return the tables by the keys of the problem file."""
        names, unknowns, kind = self.names, self.unknowns, self.kind
        found = {
            "sites.file": self.table(self.places, names, ["x", "y"]),
            "design.costs": self.table(self.costs, names, ["cost"]),
        }
        if kind == "snapshots":
            days = [f"2024-05-{day:02}" for day in range(1, 13)]
            found["model.file"] = self.table(self.history, days, names).rename_axis("date")
        elif kind != "kriging":
            found["model.file"] = self.table(self.rows, np.take(names, self.owners), unknowns)
        if kind == "precision":
            found["prior.precision"] = self.table(np.linalg.inv(self.prior), unknowns, unknowns)
            found["noise.site_covariance"] = self.table(self.noise, names, names)
        else:
            found["noise.variance"] = self.table(np.diag(self.noise), names, ["variance"])
        if kind == "variances":
            found["prior.variance"] = self.table(np.diag(self.prior), unknowns, ["variance"])
        elif kind not in ("precision", "snapshots"):
            found["prior.covariance"] = self.table(self.prior, unknowns, unknowns)
        if kind in ("variances", "snapshots"):
            found["goal.weights"] = self.table(np.diag(self.goal) ** 2, unknowns, ["weight"])
        else:
            found["goal.matrix"] = self.table(self.goal, ["first", "second"], unknowns)
        return found

    def design(self):
        west = {"box": [[0, 0.35], [0, 1]], "max": 1}
        regions = [west, {"sites": self.names[3:], "min": 1}]
        lists = {"required": self.names[5:], "forbidden": self.names[1:2]}
        return {"budget": 3.5, "regions": regions, **lists}

    def from_files(self, folder):
        kind = self.kind if self.kind in ("snapshots", "kriging") else "matrix"
        document = {"model": {"kind": kind}, "design": self.design()}
        for key, frame in self.inputs().items():
            frame.to_csv(folder / f"{key}.csv")
            table, name = key.split(".")
            document.setdefault(table, {})[name] = {"path": f"{key}.csv"}
        if self.kind == "grouped":
            document["model"]["file"]["site"] = "name"
        document["solver"] = {"validation": False}
        (folder / "p.toml").write_text(tomli_w.dumps(document), "utf-8")
        return paroed.load_problem(folder / "p.toml")

    def from_python(self):
        given = self.inputs()

        def vector(key):
            series = given[key].iloc[:, 0]
            return (series, series.to_dict(), xr.DataArray(series))[self.rng.integers(3)]

        values, sites = given.get("model.file"), given["sites.file"][["x", "y"]]
        if self.kind == "snapshots":
            model = paroed.Snapshots(values, sites=sites)
        elif self.kind == "kriging":
            model = paroed.Kriging(sites.reset_index())
        else:
            site = "name" if self.kind == "grouped" else None
            model = paroed.Matrix(values, sites=sites, site=site)
        makers = {
            "noise.variance": vector,
            "noise.site_covariance": lambda key: paroed.SiteCovariance(given[key]),
            "prior.variance": vector,
            "prior.covariance": lambda key: paroed.Covariance(xr.DataArray(given[key])),
            "prior.precision": lambda key: paroed.Precision(given[key]),
            "goal.weights": lambda key: paroed.Goal(weights=vector(key)),
            "goal.matrix": lambda key: paroed.Goal(given[key]),
            "design.costs": vector,
        }
        parts = {key.split(".")[0]: makers[key](key) for key in makers if key in given}
        design = self.design() | {"costs": parts.pop("design")}
        design["regions"] = [paroed.Region(**region) for region in design["regions"]]
        return paroed.Problem(model, **parts, **design, solver=paroed.Solver(validation=False))
