"""Run the benchmarks, and print a Markdown table: python -m benchmarks [PART]...

A module of this package takes part by defining `PARTS`, which maps a name to a function that
yields (work, measured) rows. A module's name selects all of its parts.
"""

import argparse
import importlib
import pkgutil

import benchmarks

found = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
modules = {name: importlib.import_module(f"benchmarks.{name}") for name in found if name[0] != "_"}
PARTS = {name: part for m in modules.values() for name, part in getattr(m, "PARTS", {}).items()}
GROUPS = {name: list(m.PARTS) for name, m in modules.items() if hasattr(m, "PARTS")}

listing = "; ".join(f"{name} ({', '.join(parts)})" for name, parts in GROUPS.items())
parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="PART", help=f"some of {listing}")
names = parser.parse_args().names or list(GROUPS)
if unknown := set(names) - set(PARTS) - set(GROUPS):
    parser.error(f"no benchmark is called {unknown.pop()!r}; choose from {listing}")
print("| Work | Measured |\n|---|---|")
for chosen in dict.fromkeys(part for name in names for part in GROUPS.get(name, [name])):
    for work, measured in PARTS[chosen]():
        print(f"| {work} | {measured} |", flush=True)
