"""Tables in many pieces give every rank the values, names, warnings and refusals of one."""

import numpy as np
import pytest
from support.histories import DAYS, NAMES, VALUES, by_site, long, spelled, wide

from paroed import InputError
from paroed.notes import collect_notes
from paroed.parallel import Team
from paroed.readers import pieces
from paroed.readers.data import read_matrix, read_snapshots
from paroed.readers.source import Source

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]


@pytest.fixture
def saved(comm, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_SAMPLE_LINES", 6)
    monkeypatch.setattr(pieces, "PIECE_CHARACTERS", 40)

    def save(content):
        def write():
            (tmp_path / "data.csv").write_text(content)
            return Source("model.file", tmp_path / "data.csv")

        return Team(comm).on_root(write)

    return save


@pytest.mark.parametrize(
    "content",
    [
        wide() + "Mean,1,2,3,4\n",
        by_site(),
        long("date,station,value", lambda t, s, v: [DAYS[t], NAMES[s], v], by_time=False),
    ],
    ids=["wide", "by site", "long"],
)
def test_every_shape(content, saved, comm):
    with collect_notes() as notes:
        history = read_snapshots(Team(comm), saved(content.replace("8.2", "9999")))
    np.testing.assert_array_equal(history.values[:], np.where(VALUES == 8.2, 9999, VALUES))
    assert spelled(history.column_names) == NAMES
    assert len(notes) == 2
    assert "fill_value = 9999" in notes[1]


def test_one_complex_cell_makes_the_matrix_complex_for_all(saved, comm):
    values = read_matrix(Team(comm), saved("1.5,2\n" * 40 + "1,2+3i\n")).values
    assert values[:1].dtype == complex
    assert values[40, 1] == 2 + 3j


def test_a_fault_in_one_piece_is_refused_by_all(saved, comm):
    with pytest.raises(InputError, match="line 9 has 'off'"), collect_notes():
        read_snapshots(Team(comm), saved(wide().replace("8.2", "off")))
