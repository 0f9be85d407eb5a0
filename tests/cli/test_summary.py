"""What `solve` says of a result."""

import os
import re
from pathlib import Path

import numpy as np


def test_the_summary_names_the_sites_their_worth_and_the_proof(paroed, wells):
    status, out, _ = paroed("solve", wells)
    assert status == 0
    assert re.search(r"Chose 2 of 3 sites:\s+site +name\s+0 +North\s+2 +South\n", out)
    assert "falls from 2 to 0.509901" in out
    assert "74.5%" in out
    assert "proven optimal" in out
    assert sorted(os.listdir()) == ["f.csv", "p.toml"]


def test_a_layout_without_proof_gets_its_share_of_the_bound(paroed):
    words = ["solve", "lidar", "--set=design.rounding=sum-up", "--set=design.budget=1"]
    summary, out = paroed(*words, "--json").json(), paroed(*words).out
    best = summary["prior_objective"] - summary["lower_bound"]
    share = float(re.search(r"at least ([\d.]+)% of the best possible gain", out)[1])
    assert 0 <= 100 * summary["design"]["gain"] / best - share < 0.01
    assert "proven" not in out
    assert "at most 9 of the field's 900" in out


def test_without_rounding_the_weights_are_shown(paroed, wells):
    np.save("identity.npy", [[1.0, 0], [0, 0], [0, 1]])
    settings = ["model.file=identity.npy", "design.budget=1", "design.rounding=none"]
    out = paroed("solve", wells, *(f"--set={setting}" for setting in settings)).out
    assert re.search(r"site +weight\s+0 +0\.5\s+2 +0\.5\n\n", out)
    assert "to 1.333333" in out


def test_a_name_is_shown_however_far_right_it_stands_and_cannot_steer_a_terminal(paroed, wells):
    rows = [f"{at},1,2,3,4,5,6,\x1b[2J{name}\n" for at, name in enumerate("ABC")]
    Path("s.csv").write_text("x,a,b,c,d,e,f,Station name\n" + "".join(rows))
    out = paroed("solve", wells, "--set=sites.file=s.csv", "--set=sites.columns=[0]").out
    assert "\\x1b[2JC" in out
    assert "\x1b" not in out
