"""What tells two problems apart. tests/sweep has the data files and the kernel."""

import pytest

from paroed.problem_file.document import read_document
from paroed.store.identity import fingerprint

FILES = {
    "p.toml": """
[model]
kind = "function"
function = "f.py:f"
jacobian = "slope.py:f"
parameters = { rate = 1.0, scale = 2.0 }
[sites]
box = [[0.0, 1.0]]
shape = [5]
[design]
budget = 2
[scenarios]
file = "cases.csv"
"prior.variance" = [1, 2]
"model.parameters.rate" = [3, 4]
""",
    "cases.csv": "noise.variance,model.function\nnoise.csv,g.py:f\n",
    "noise.csv": "1\n1\n1\n1\n1\n",
    "f.py": "f = 1",
    "g.py": "import beside_g",
    "slope.py": "import beside_slope",
    "beside_g.py": "f = 1",
    "beside_slope.py": "f = 1",
}
LISTS = ['"prior.variance" = [1, 2]', '"model.parameters.rate" = [3, 4]']


def identity(folder, files):
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    return fingerprint(read_document(folder / "p.toml"))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("p.toml", "rate = 1.0, scale = 2.0", "scale = 2.0, rate = 1.0"),
        ("p.toml", "\n".join(LISTS), "\n".join(LISTS[::-1])),
        ("noise.csv", "1", "2"),
        ("beside_g.py", "1", "2"),
        ("beside_slope.py", "1", "2"),
    ],
)
def test_a_change_makes_another_problem_and_a_move_does_not(tmp_path, name, old, new):
    first = identity(tmp_path / "first", FILES)
    assert identity(tmp_path / "moved", FILES) == first
    assert identity(tmp_path / "changed", FILES | {name: FILES[name].replace(old, new)}) != first
