"""Generate the data of the built-in problems, and draw the manual's pictures.

Run it from the checkout: python docs/images/make.py
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import paroed
from paroed.examples import FOLDER
from paroed.report import maps
from paroed.report.baselines import Baselines
from paroed.report.budgets import compare_budgets, plot_budgets
from paroed.report.canvas import canvas, png
from paroed.report.designs import DesignView
from paroed.report.multiples import plot_designs
from paroed.report.uncertainty import AFTER, BEFORE, deviations
from paroed.sweep import read_sweep

IMAGES = Path(__file__).parent


def rain():
    """Monthly totals: one weather over the plain, and showers of their own in two ranges."""
    random, months = np.random.default_rng(1), pd.period_range("2005-01", periods=240, freq="M")
    places = paroed.Grid([(0, 90), (0, 60)], (18, 12)).at(np.arange(216))
    names = [f"{'ABCDEFGHIJKLMNOPQR'[int(x // 5)]}{int(y // 5) + 1}" for x, y in places]
    distance = np.linalg.norm(places[:, None] - places, axis=2)

    def smooth(length):
        root = np.linalg.cholesky(np.exp(-((distance / length) ** 2) / 2) + 1e-6 * np.eye(216))
        return random.standard_normal((len(months), 216)) @ root.T

    x, y = places.T
    hills = np.exp(-(((y - 38 - 0.45 * x) / 8) ** 2) - (x / 48) ** 4)
    hills += np.exp(-(((x - 76) / 9) ** 2) - ((y - 5) / 7) ** 2)
    totals = 75 + 130 * hills + 13 * smooth(150) + 48 * hills * smooth(11)
    totals += 2 * random.standard_normal(totals.shape)
    table = pd.DataFrame(totals.clip(0).round().astype(int), months.rename("month"), names)
    table.to_csv(FOLDER / "rain.csv")
    sites = pd.DataFrame(places, pd.Index(names, name="name"), ["east_km", "north_km"])
    sites.to_csv(FOLDER / "rain-sites.csv")


def wells():
    """Each well feels the conductivity of the zones near it, and all feel the recharge."""
    names = "Abbey Barn Chapel Dairy Elm Ferry Glebe Heath Kiln Lock Mill Quarry".split()  # noqa: SIM905
    along = np.sort(np.random.default_rng(2).random(len(names)))
    zones = {"sand": 0.1, "gravel": 0.45, "clay": 0.85}
    table = {name: -np.exp(-(((along - at) / 0.25) ** 2)) for name, at in zones.items()}
    table["recharge"] = 0.3 + 2 * along * (1 - along)
    pd.DataFrame(table, pd.Index(names, name="well")).round(3).to_csv(FOLDER / "wells.csv")


def before_and_after():
    """The README's picture: the error with no gauges, with even ones, and with paroed's."""
    result = paroed.solve(paroed.load_problem("snapshots"))
    problem, even = result.problem, Baselines(result.problem).even(result.budget)
    figure, best = canvas(11.5, 3.1), deviations(problem, result.selected)
    slots, colours = figure.add_gridspec(1, 3), best.colours()
    panels = [best.draw_map(figure, slots[0], BEFORE, colours)]
    panels[0].set_title("No gauges: all the variance")
    for at, (name, sites) in enumerate(
        [("evenly spaced", even), ("by paroed", result.selected)], 1
    ):
        left = paroed.evaluate(problem, sites).objective / result.prior_objective
        panels.append(deviations(problem, sites).draw_map(figure, slots[at], AFTER, colours))
        panels[-1].set(title=f"{len(sites)} {name}: {left:.0%} left", ylabel="")
    maps.add_colour_bar(figure, panels, colours, "error of the rain map (mm)")
    (IMAGES / "rain.png").write_bytes(png(figure))
    comparisons, _ = compare_budgets(result, None, print)
    (IMAGES / "budgets.png").write_bytes(png(plot_budgets(result, comparisons)))


def lidars():
    """One LIDAR in a strong wind, and a sweep of six."""
    model = paroed.Lidar(sectors=40, velocity=(1.5, 1.0), diffusivity=0.25, order="auto")
    result = paroed.solve(paroed.Problem(model, budget=10, noise=0.01))
    (IMAGES / "layout.png").write_bytes(png(result.plot()))
    values = {"model.diffusivity": [0.3, 1.0], "model.velocity": [[0.1, 0], [1, 0], [1, 1]]}
    with tempfile.TemporaryDirectory() as folder:
        paroed.run_sweep("lidar", folder, values)
        panels = [
            (str(point).replace("model.", ""), DesignView.of(paroed.load_result(point.folder)))
            for point in read_sweep(folder)
        ]
    (IMAGES / "sweep.png").write_bytes(png(plot_designs(panels, 3)))


if __name__ == "__main__":
    for make in (rain, wells, before_and_after, lidars):
        make()
