"""The layers of docs/architecture.md, checked against every import, deferred ones included."""

import ast
import graphlib
from pathlib import Path

import paroed

ROOT = Path(paroed.__file__).parent

LAYERS = """
__main__ cli __init__ _release1 study solve report present sweep store problem_file examples engine
scenarios selection proofs effort relaxation
formulation priors processes constraints monitor solution problem criteria
models values readers names labelled record operators factors geometry checks stopping
parallel notes compiled arrays errors
""".split()  # noqa: SIM905

MODULES = {
    ".".join(["paroed", *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(
        ".__init__"
    ): path
    for path in ROOT.rglob("*.py")
    if path.parent.name != "examples" or path.stem == "__init__"  # the others are users' scripts
}


def imported(module):
    """Yield the modules that a module imports, anywhere in its text."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                child = f"{node.module}.{alias.name}"
                yield child if child in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer(module):
    return [*module.split("."), "__init__"][1]


GRAPH = {module: set(imported(module)) & MODULES.keys() - {module} for module in MODULES}


def test_imports_point_down():
    place = {module: LAYERS.index(layer(module)) for module in MODULES}
    assert [(a, b) for a in GRAPH for b in GRAPH[a] if place[a] > place[b]] == []


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_one_layer_knows_mpi():
    users = {layer(m) for m in MODULES if any(name.startswith("mpi4py") for name in imported(m))}
    assert users == {"parallel"}


def test_only_the_package_itself_loads_the_old_names():
    assert [module for module in GRAPH if "paroed._release1" in GRAPH[module]] == ["paroed"]
    old = tuple(
        f"paroed.{name}." for name in ("files", "posterior", "result", "rounding", "solvers")
    )
    assert [m for m in MODULES for name in imported(m) if f"{name}.".startswith(old)] == []


def test_the_manual_names_every_layer():
    manual = (ROOT.parent / "docs" / "architecture.md").read_text()
    layers = {layer(module) for module in MODULES} - {"__init__", "__main__"}
    assert [name for name in layers if f"`{name}" not in manual] == []
