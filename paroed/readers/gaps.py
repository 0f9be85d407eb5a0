"""Fill values, which mark gaps: masking the declared ones, and warning of undeclared ones."""

from typing import Any

import numpy as np

from paroed import checks
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers.cells import number
from paroed.readers.source import Source, as_list
from paroed.readers.stored import dtype_of, mapped, slabs

# The magnitudes of common fill values: runs of nines, integer limits and huge numbers.
_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 8) for part in range(4)]
_OTHERS = [32767, 32768, 65535, 888, 8888, 7777, 6999, 7999, 9998, 9.99e8, 2**31]
_HUGE = [1e10, 1e15, 1e20, 1e30, 1e31, 1e32, 1e33, 9.99e33, 1e34, 1e35, 1e36, 9.96921e36, 1e37]
_HUGE += [1e38, 1.70141e38, 3.4e38, 3.40282e38, 3.402823e38, 3.4028235e38]
_COMMON_FILLS = np.array([*_NINES, *_OTHERS, *_HUGE], np.float32)
# A value is suspect if its distance from a site's other values exceeds this many times their range.
_OUTLIER_RANGES = 2.0
_ALWAYS_SUSPECT = 9999  # a common fill value from here up, or from -999 down, is always suspect


def fill_words(source: Source) -> frozenset[str]:
    """Return the cells that the user declared to be gaps."""
    return frozenset(fill for fill in as_list(source.fill_value) if isinstance(fill, str))


def without_fills(source: Source, values: Any) -> Any:
    """Return `values` with NaN in place of the numbers in the option `fill_value`."""
    declared = (number(f, ".") if isinstance(f, str) else f for f in as_list(source.fill_value))
    fills = np.array([fill for fill in declared if fill is not None], float)
    if not len(fills) or hasattr(values, "tocsr"):
        return values
    with np.errstate(over="ignore"):  # the file may hold them in single precision
        fills = np.concatenate([fills, fills.astype(np.float32)])

    def mask(box: np.ndarray) -> np.ndarray:
        return np.where(np.isin(box, fills), np.nan, box)

    lazy = not isinstance(values, np.ndarray) or (values.base is not None and values.size > 1 << 22)
    return mapped(values, mask, np.result_type(dtype_of(values), float)) if lazy else mask(values)


def note_likely_fills(team: Team, source: Source, values: Any) -> None:
    """Warn of likely fill values in `values`, (times, sites, ...). Collective."""
    share, found = team.share(values.shape[1]), set()
    depth = int(np.prod(values.shape[2:]))
    with team.together():
        for rows in slabs(values.shape[0] if share else 0, len(share) * depth):
            box = checks.real(source.name, values[rows, share.start : share.stop])
            found |= _likely_fills(box.reshape(len(box), -1))
    if found := team.fold(found, set.union):
        declared = [fill for fill in as_list(source.fill_value) if not isinstance(fill, str)]
        spelled = [_format_number(fill) for fill in sorted(found)[:4]]
        option = ", ".join([*map(_format_number, declared), *spelled])
        hint = source.hint(
            f"fill_value = [{option}]" if "," in option else f"fill_value = {option}"
        )
        note(
            f"{source.name}: {', '.join(spelled)} was taken as a value; if it is a gap, use {hint}"
        )


def _format_number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _likely_fills(box: np.ndarray) -> set[float]:
    """Return the sites' minima and maxima that are common fill values and lie far from the rest."""
    found: set[float] = set()
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.stack([np.fmin.reduce(box), np.fmax.reduce(box)])
        usual = np.isin(np.abs(ends).astype(np.float32), _COMMON_FILLS)
        for value in np.unique(ends[usual]):
            sites = box[:, (ends == value).any(axis=0)]
            rest = np.where(np.isin(sites, ends[usual]), np.nan, sites)
            low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
            if np.isnan(low).any():  # a site that has nothing else is compared with the others
                others = np.where(usual, np.nan, ends)
                low = np.where(np.isnan(low), np.fmin.reduce(others, None), low)
                high = np.where(np.isnan(high), np.fmax.reduce(others, None), high)
            distance = np.maximum(low - value, value - high)
            apart = distance > np.maximum(_OUTLIER_RANGES * (high - low), 0.05 * abs(value))
            if apart.any() or value <= -999 or value >= _ALWAYS_SUSPECT:
                single = np.float32(value)
                found.add(float(str(single)) if single == value else float(value))
    return found
