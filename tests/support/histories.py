"""One small history, written out in the shapes in which people keep theirs."""

import numpy as np

VALUES = np.array(
    [
        [10.2, 11.0, 14.1, 7.5],
        [12.1, 13.2, 13.0, 7.9],
        [9.0, 9.7, 15.2, 6.1],
        [11.4, 12.1, 15.9, 8.8],
        [13.3, 14.9, 12.2, 7.0],
        [8.1, 8.4, 13.7, 9.3],
        [10.9, 12.3, 16.4, 6.6],
        [12.6, 13.1, 11.8, 8.2],
    ]
)
NAMES = ["Alder", "Birch", "Cedar", "Dale"]
DAYS = [f"2024-05-0{day}" for day in range(1, 9)]


def lines(rows, between=","):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def wide(titles=("date",), lead=lambda t: [DAYS[t]], names=NAMES, values=VALUES, between=","):
    """A row for each time. With `titles` None there is no header."""
    header = [] if titles is None else [[*titles, *names]]
    return lines([*header, *([*lead(t), *row] for t, row in enumerate(values))], between)


def below_header(text, rows):
    return text.replace("\n", f"\n{rows}", 1)


def by_site(titles=("station",), lead=lambda s: [NAMES[s]], times=DAYS):
    return lines([[*titles, *times], *([*lead(s), *row] for s, row in enumerate(VALUES.T))])


def long(header, row, by_time=True):
    """A row for each time and site, made by `row(time, site, value)`."""
    pairs = sorted(np.ndindex(VALUES.shape), key=lambda pair: pair[not by_time])
    return header + "\n" * bool(header) + lines(row(t, s, VALUES[t, s]) for t, s in pairs)


def spelled(names):
    return None if names is None else list(names[:])
