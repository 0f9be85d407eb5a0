"""Rearranging a matrix's rows so that all are real and every site has the same number."""

from collections import Counter
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.names import as_typed, listed, note_respelled, spelled
from paroed.notes import note
from paroed.readers.stored import Spans, Stored, taken

MAX_SEARCHED_SITES = 100_000
"""Only this many sites are searched for repeated names, because every rank must read the names."""


def rows_by_name(source: str, names: Any) -> Ints:
    """Return the rows of each site, (sites, most rows), filled up with −1.

    Rows that share a name, however it is typed, are one site. Sites are numbered as their names
    first appear.
    """
    rows: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for number, name in enumerate(names := spelled(names[:])):
        rows.setdefault(spellings.setdefault(as_typed(name), name), []).append(number)
    note_respelled(source, names, rows)
    if blank := rows.get(""):
        raise InputError(f"{source} names no site at row {blank[0]} (counted from 0)")
    table = np.full((len(rows), max(map(len, rows.values()))), -1)
    for site, own in enumerate(rows.values()):
        table[site, : len(own)] = own
    return table


def note_repeats(source: str, names: Any, depth: int) -> None:
    """Warn if rows share a name but belong to different sites."""
    table = np.array(spelled(names[: MAX_SEARCHED_SITES * depth]), object).reshape(-1, depth)
    if depth > 1 and (table == table[0]).all():  # they name the readings, such as u and v
        return
    counts = Counter(name for site in table.tolist() for name in dict.fromkeys(site) if name)
    if twice := [name for name, count in counts.items() if count > 1]:
        note(
            f"{source} repeats {listed(twice, show=repr)}, but they were taken as different "
            "sites; if rows that share a name are one site's readings, name that column in the "
            "option `site`, as in site = 0 for the first"
        )


def selected_rows(values: Any, rows: Ints) -> Any:
    """Return the numbered `rows` of a matrix of any kind, with zeros where the number is −1."""
    (present,) = np.nonzero(rows >= 0)
    if hasattr(values, "tocsr") or hasattr(values, "matvec"):
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import aslinearoperator

        entries = np.ones(len(present)), (present, rows[present])
        picker = csr_array(entries, (len(rows), values.shape[0]))
        return picker @ values if hasattr(values, "tocsr") else aslinearoperator(picker) @ values
    found = taken(values, np.maximum(rows, 0), 0)
    if len(present) == len(rows):
        return found
    return Stored(found.shape, lambda at: np.where(rows[at[0], None] >= 0, found[at], 0))


def selected_columns(values: Any, columns: Ints) -> Any:
    """Return the numbered `columns` of a matrix of any kind, or of a stack of matrices."""
    if hasattr(values, "tocsr") or hasattr(values, "matvec"):
        return selected_rows(values.T, columns).T
    return taken(values, columns, len(values.shape) - 1)


def is_complex(values: Any) -> bool:
    """Tell whether an array holds complex numbers, without reading it."""
    return getattr(getattr(values, "dtype", None), "kind", "") == "c"


def real_rows(values: Any) -> Any:
    """Turn each complex row into two: its real part, then its imaginary part."""
    *sites, rows, columns = values.shape
    order = np.arange(2 * rows).reshape(2, rows).T.ravel()
    if hasattr(values, "tocsr"):
        from scipy.sparse import vstack

        return selected_rows(vstack([values.tocsr().real, values.tocsr().imag]), order)
    if hasattr(values, "matvec"):
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (2 * rows, columns),
            lambda x: np.array(values.matvec(x), complex).ravel().view(float),
            lambda y: values.rmatvec(np.array(y, float).ravel().view(complex)).real,
            dtype=float,
        )

    def fetch(spans: Spans) -> np.ndarray:
        *before, span, after = spans
        box = np.asarray(values[*before, span.start // 2 : (span.stop + 1) // 2, after])
        parts = np.stack([box.real, box.imag], -2).reshape(*box.shape[:-2], -1, box.shape[-1])
        return parts[..., span.start % 2 :, :][..., : span.stop - span.start, :]

    return Stored((*sites, 2 * rows, columns), fetch)
