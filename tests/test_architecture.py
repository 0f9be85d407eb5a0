"""The layers of docs/architecture.md, checked against the imports."""

import ast
from pathlib import Path

import paroed

LAYERS = [
    "__main__",
    "cli",
    "study",
    "report",
    "sweep",
    "files",
    "examples",
    "posterior",
    "solve",
    "rounding",
    "solvers",
    "prepare",
    "constraints",
    "priors",
    "criteria",
    "result",
    "problem",
    "models",
    "factors",
    "chebyshev",
    "geometry",
    "checks",
    "parallel",
    "arrays",
    "errors",
]

UPWARD = {("result", "files"), ("result", "report")}
"""A result's `save` and `plot` load their layers when called."""


def imports():
    root = Path(paroed.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield layer, node.module
            elif isinstance(node, ast.Import):
                yield from ((layer, alias.name) for alias in node.names)


def test_imports_point_down():
    edges = {(layer, name.split(".")[1]) for layer, name in imports() if name.startswith("paroed.")}
    edges = {edge for edge in edges - UPWARD if edge[0] != "__init__"}
    assert {(a, b) for a, b in edges if LAYERS.index(a) > LAYERS.index(b)} == set()


def test_one_layer_knows_mpi():
    assert {layer for layer, name in imports() if name.startswith("mpi4py")} == {"parallel"}
