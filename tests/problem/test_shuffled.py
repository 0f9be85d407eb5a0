"""Whatever the order of the rows and columns of each input, the same sites are chosen by name."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support.random_surveys import KINDS, NAMINGS, Survey

import paroed
from paroed.notes import collect_notes


@pytest.mark.parametrize("source", ["files", "python"])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6), names=st.sampled_from(NAMINGS))
def test_the_same_sites_are_chosen(kind, source, seed, names):
    survey = Survey(kind, seed, names)
    with tempfile.TemporaryDirectory() as folder, collect_notes():
        problem = survey.from_files(Path(folder)) if source == "files" else survey.from_python()
        assert survey.faults(problem, paroed.solve(problem)) == []
