"""Run the benchmarks, and print a Markdown table: python -m benchmarks [NAME]..."""

import argparse

from benchmarks import layouts, speed, sweeps

GROUPS = {
    "lidar": speed.lidar,
    "ipopt-40": lambda: speed.against_ipopt(40, 20),
    "ipopt-100": lambda: speed.against_ipopt(100, 200),
    "grids": speed.grids,
    "scattered": speed.scattered,
    "classical": speed.classical,
    "ranks": speed.ranks,
    "large-lidar": speed.large_lidar,
    "start-up": speed.start_up,
    "layouts": layouts.measure,
    "sweeps": sweeps.measure,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(GROUPS)}")
names = parser.parse_args().names or list(GROUPS)
if unknown := set(names) - set(GROUPS):
    parser.error(f"no benchmark is called {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
print("| Work | Target | Measured | Met |\n|---|---|---|---|")
for name in names:
    for row in GROUPS[name]():
        met = {True: "yes", False: "**no**", None: ""}[row["met"]]
        print(f"| {row['work']} | {row['target']} | {row['figure']} | {met} |", flush=True)
