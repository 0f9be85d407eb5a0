"""A table backed by a DataFrame, which is the user's own or was read from Parquet."""

from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers.cells import NUMERIC_CELL_MARK, decimal_mark
from paroed.readers.gaps import without_fills
from paroed.readers.header import count_unit_rows, is_text
from paroed.readers.rows import Row
from paroed.readers.source import Source
from paroed.readers.stored import Stored
from paroed.readers.table import BadCell, InputTable, RowRules, out_of_range
from paroed.readers.where import Where

_SAMPLE_ROWS = 300  # the first rows, from which the role of each column is judged


def read_parquet(source: Source) -> Any:
    """Return a Parquet file as a DataFrame, with the index that pandas gave it."""
    from pyarrow import parquet

    with source.open() as file, parquet.ParquetFile(file) as content:
        source.require(24.0 * content.metadata.num_rows * content.metadata.num_columns)
        return content.read(use_threads=False).to_pandas(use_threads=False)


class FrameTable(InputTable):
    """A DataFrame that every rank has in full.

    Its index becomes the first columns, unless it is the default one that numbers the rows.
    """

    def __init__(self, team: Team, source: Source, frame: Any) -> None:
        import pandas as pd

        index, names = frame.index, _titles(source, frame.columns)
        has_default_index = index.name is None and index.equals(pd.RangeIndex(len(index)))
        levels = (
            [] if has_default_index else ["" if name is None else str(name) for name in index.names]
        )
        self._frame = frame.set_axis(range(len(names)), axis=1).reset_index(drop=True)
        if levels:
            parts = [pd.Series(index.get_level_values(at)) for at in range(len(levels))]
            self._frame = pd.concat([*parts, self._frame], axis=1, ignore_index=True)
        self._numeric = [getattr(dtype, "kind", "O") in "biufc" for dtype in self._frame.dtypes]
        super().__init__(team, source, [*levels, *names], ())
        if len(frame) > 1 and sum(self._numeric) == 0:
            self._drop_units()
        if source.where:
            where = Where(source, self.position, self.decimal or ".")
            tested = zip(*(self._cells(at, slice(None)) for at in where.columns), strict=True)
            self._frame = self._frame[np.fromiter(map(where.keeps, tested), bool)]
            source.found("left out", where.finish(), "declared")
        non_numeric = [at for at, numeric in enumerate(self._numeric) if not numeric]
        unnamed = [at for at, name in enumerate(self.names) if name.startswith("Unnamed: 0")]
        self.labelling = {*range(len(levels)), *unnamed, *filter(self._holds_text, non_numeric)}
        written = (
            self._frame.iloc[:_SAMPLE_ROWS, at] for at in non_numeric if at not in self.labelling
        )
        texts = (cell.strip() for column in written for cell in column if isinstance(cell, str))
        self.decimal = self.decimal or decimal_mark(texts)

    def sample(self, column: int) -> Sequence[str]:
        """Return the first cells of a column as text."""
        return list(self._cells(column, slice(_SAMPLE_ROWS)))

    def sample_numbers(self, column: int) -> Floats:
        """Return the first values of a column. Numeric columns need no decimal mark."""
        if getattr(self._frame.dtypes.iloc[column], "kind", "O") != "f":
            return super().sample_numbers(column)
        values = self._frame.iloc[:_SAMPLE_ROWS, column].to_numpy(float, na_value=np.nan)
        return np.where(np.abs(values) <= checks.LARGEST, values, np.nan)

    def leave_out(self, rules: RowRules) -> None:
        """Drop the rows that `rules` mark, and tell the user of them."""
        for column, rule in rules.items():
            if not self._numeric[column]:
                cells = self._cells(column, slice(None))
                if marked := [cell for cell in dict.fromkeys(cells) if rule(cell)]:
                    self._note_left_out([repr(cell) for cell in marked])
                    self._frame = self._frame[~np.isin(cells, marked)]

    def _numbers(self, columns: Sequence[int], allow: Collection[str]) -> np.ndarray:
        part = self._frame.iloc[:, list(columns)]
        if non_numeric := [at for at in dict.fromkeys(columns) if not self._numeric[at]]:
            part = part.copy()
            for at in non_numeric:
                part[at] = self._parse_column(at, allow)
        imaginary = any(dtype.kind == "c" for dtype in part.dtypes)
        if imaginary and "complex" not in allow:
            raise InputError(f"{self.source.name} is complex, as only a model's matrix may be")
        values = part.to_numpy(complex if imaginary else float, na_value=np.nan)
        values = np.asarray(without_fills(self.source, values))
        if bad := out_of_range(values, allow):
            row, column = bad
            raise InputError(
                f"{self.source.name} has {values[row, column]} at row {row}, column {column} "
                f"({self.title(columns[column])!r}; counted from 0); "
                f"values must be finite and within ±{checks.LARGEST:g}"
            )
        return values

    def _texts(self, columns: Sequence[int]) -> Stored:
        return Stored(
            (len(self._frame), len(columns)),
            lambda at: np.stack([self._cells(column, at[0]) for column in columns[at[1]]], 1),
            np.dtype(object),
        )

    def _cells(self, column: int, rows: slice) -> np.ndarray:
        codes, distinct = self._frame.iloc[rows, column].factorize()
        return np.array([*map(spelled, distinct), ""], object)[codes]

    def _holds_text(self, column: int) -> bool:
        dated = getattr(self._frame.dtypes.iloc[column], "kind", "O") in "mM"
        return dated or is_text([cell for cell in self.sample(column) if cell not in self._fills])

    def _parse_column(self, column: int, allow: Collection[str]) -> np.ndarray:
        """Return the numbers in a column that pandas stores as text or objects."""
        cells = self._cells(column, slice(None))
        if self.decimal == ",":
            typed = [
                isinstance(cell, float | np.floating | Decimal) for cell in self._frame[column]
            ]
            cells[typed] += NUMERIC_CELL_MARK
        try:
            return np.asarray(self._values(cells.tolist(), [column], allow))
        except BadCell as bad:
            raise InputError(
                f"{self.source.name} has {cells[bad.at]!r:.40} in row {bad.at} (counted from 0) of "
                f"column {self.title(column)!r}, {bad.reason}"
            ) from None

    def _drop_units(self) -> None:
        """Remove the rows of units at the top, and remember the units in the first of them."""
        head = self._frame.iloc[:20].to_numpy(object, na_value="")
        if count := count_unit_rows([Row(0, list(map(spelled, row))) for row in head]):
            note(f"{self.source.name}: its first {count} rows were left out, being units")
            self._unit_row = [spelled(cell).strip("()[] ") for cell in head[0]]
            self._frame = self._frame.iloc[count:]


def spelled(label: Any) -> str:
    """Return a label as a user would write it: 5101 for 5101.0, and a date without 00:00:00."""
    if isinstance(label, bytes):
        return label.decode(errors="replace").strip()
    if isinstance(label, float | np.floating):
        return str(label).removesuffix(".0")
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    return str(label).strip().removesuffix(" 00:00:00" if hasattr(label, "year") else "")


def _titles(source: Source, columns: Any) -> list[str]:
    """Return the columns' names. Of several levels, those that never vary are dropped."""
    levels = [list(map(spelled, columns.get_level_values(at))) for at in range(columns.nlevels)]
    levels = [level for level in levels if len(set(level)) > 1] or levels[-1:]
    if len(levels) > 1:
        note(f"{source.name} has several levels of column names; each column was taken on its own")
    return [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
