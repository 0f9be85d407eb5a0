"""Fill values: those that the user declared, and those that look like it."""

from typing import Any

import numpy as np

from paroed import checks
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers.cells import number
from paroed.readers.source import Source, as_list
from paroed.readers.stored import dtype_of, mapped, slabs

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 8) for part in range(4)]
_OTHERS = [32767, 32768, 65535, 888, 8888, 7777, 6999, 7999, 9998, 9.99e8, 2**31]
_HUGE = [1e10, 1e15, 1e20, 1e30, 1e31, 1e32, 1e33, 9.99e33, 1e34, 1e35, 1e36, 9.96921e36, 1e37]
_HUGE += [1e38, 1.70141e38, 3.4e38, 3.40282e38, 3.402823e38, 3.4028235e38]
_USUAL = np.array([*_NINES, *_OTHERS, *_HUGE], np.float32)
_APART = 2.0  # a fill value lies this many times the range of the site's other values from them
_EVIDENT = 9999  # at or beyond this, or at -999, a usual value is suspect wherever it lies


def fill_words(source: Source) -> frozenset[str]:
    """Return the cells that the user declared to be gaps."""
    return frozenset(fill for fill in as_list(source.fill_value) if isinstance(fill, str))


def without_fills(source: Source, values: Any) -> Any:
    """Read the numbers among the user's `fill_value` as NaN."""
    given = (number(f, ".") if isinstance(f, str) else f for f in as_list(source.fill_value))
    fills = np.array([fill for fill in given if fill is not None], float)
    if not len(fills) or hasattr(values, "tocsr"):
        return values
    with np.errstate(over="ignore"):  # the file may hold them in single precision
        fills = np.concatenate([fills, fills.astype(np.float32)])

    def mask(box: np.ndarray) -> np.ndarray:
        return np.where(np.isin(box, fills), np.nan, box)

    lazy = not isinstance(values, np.ndarray) or (values.base is not None and values.size > 1 << 22)
    return mapped(values, mask, np.result_type(dtype_of(values), float)) if lazy else mask(values)


def note_likely_fills(team: Team, source: Source, values: Any) -> None:
    """Point out fill values among `values`, (times, sites, ...), that were not declared."""
    share, found = team.share(values.shape[1]), set()
    depth = int(np.prod(values.shape[2:]))
    with team.together():
        for rows in slabs(values.shape[0] if share else 0, len(share) * depth):
            box = checks.real(source.name, values[rows, share.start : share.stop])
            found |= _likely_fills(box.reshape(len(box), -1))
    if found := team.fold(found, set.union):
        declared = [fill for fill in as_list(source.fill_value) if not isinstance(fill, str)]
        spelled = [_spelled(fill) for fill in sorted(found)[:4]]
        option = ", ".join([*map(_spelled, declared), *spelled])
        hint = source.hint(
            f"fill_value = [{option}]" if "," in option else f"fill_value = {option}"
        )
        note(
            f"{source.name}: {', '.join(spelled)} was taken as a value; if it is a gap, use {hint}"
        )


def _spelled(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _likely_fills(box: np.ndarray) -> set[float]:
    """Return the sites' extremes that are usual fill values, and lie apart from the rest."""
    found: set[float] = set()
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.stack([np.fmin.reduce(box), np.fmax.reduce(box)])
        usual = np.isin(np.abs(ends).astype(np.float32), _USUAL)
        for value in np.unique(ends[usual]):
            sites = box[:, (ends == value).any(axis=0)]
            rest = np.where(np.isin(sites, ends[usual]), np.nan, sites)
            low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
            if np.isnan(low).any():  # a site that has nothing else is compared with the others
                others = np.where(usual, np.nan, ends)
                low = np.where(np.isnan(low), np.fmin.reduce(others, None), low)
                high = np.where(np.isnan(high), np.fmax.reduce(others, None), high)
            distance = np.maximum(low - value, value - high)
            apart = distance > np.maximum(_APART * (high - low), 0.05 * abs(value))
            if apart.any() or value <= -999 or value >= _EVIDENT:
                single = np.float32(value)
                found.add(float(str(single)) if single == value else float(value))
    return found
