"""The vocabulary by which titles of rows, columns and axes are recognised."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import Any


def _set(words: str) -> frozenset[str]:
    """Split words at white space. An underscore stands for a space within a phrase."""
    return frozenset(word.replace("_", " ") for word in words.split())


NAME_COLUMNS = _set("site station sensor name label id index")
TIME_COLUMNS = _set("date time datetime timestamp year month day hour")
"""A column with a title in `NAME_COLUMNS` or `TIME_COLUMNS` is a label, whatever its values."""

# Words for a site.
PLACES = _set(
    """site station stn sta sensor well borehole piezometer node junction location loc gauge gage
    monitor buoy point probe logger device cell link pipe city obs observation messstelle standort
    estacion"""
)
TIMES = TIME_COLUMNS | _set(
    """t ts times dates step timestep epoch seconds minutes hours days years elapsed utc gmt totim
    mjd jd unixtime datenum datum zeit fecha tiempo temps"""
)
# Titles of columns that number the rows.
COUNTERS = _set(
    """record rec recno recnum row rowid line n no nr num number count counter idx seq sequence scan
    sample frame snapshot run realization realisation real member ensemble trial iteration iter draw
    case scenario cycle period stress_period kper kstp objectid fid"""
)
CALENDAR = {
    word: limits
    for words, limits in (
        ("yr yy yyyy y wy water_year jahr annee ano anno", (0, 3000)),
        ("mo mon mth monat mois mes", (1, 12)),
        ("dd dy da d dom tag jour dia", (1, 31)),
        ("doy jday yday julian julian_day day_of_year dayofyear", (0, 367)),
        ("week wk weekday dow day_of_week quarter qtr season", (0, 53)),
        ("hh hr h hhmm hour_minute stunde heure hora", (0, 2400)),
        ("minute minuto min mins mn mi mm m second sec secs ss s", (0, 60)),
        ("millisecond msec ms", (0, 1000)),
    )
    for word in _set(words)
}
"""The parts of a date besides `TIME_COLUMNS`, each with the range of its values."""

SURE_PARTS = _set("yr yy dd hr hh doy")
"""The short words in `CALENDAR` that are hardly ever the name of a site."""

MONTHS = _set(
    """jan feb mar apr may jun jul aug sep sept oct nov dec january february march april june july
    august september october november december"""
)
# Titles of quality flags and of a data logger's own diagnostics.
FLAGS = _set("flag flags qc qa qf quality status qualifier attributes battv batt vbat ptemp")
# Titles of rows or columns that summarise the others.
SUMMARIES = _set(
    """total totals grand_total subtotal sum summe gesamt mean average avg mittelwert moyenne median
    min minimum max maximum sd std stdev stddev std_dev standard_deviation variance count annual"""
)
TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average")
# Titles of a site's fixed attributes.
SITE_FACTS = _set("latitude longitude lat lon elevation elev altitude easting northing unit units")
HEIGHTS = _set("elevation elev altitude alt height")
# Titles of a problem's inputs that have one value per site.
PER_SITE = _set("cost costs price noise noise_variance variance weight weights sigma")
# Titles of the measured value in a long table.
VALUES = _set("value values val reading measurement sample_measurement concentration result")

_IDENTIFIERS = _set("id ids no nr num number code name names nme label key fid objectid uid")
_AXES = {
    word: axis
    for axis, words in (
        ("longitude", "longitude lon long lng xlong longitud longitudine langengrad laengengrad"),
        ("latitude", "latitude lat xlat latitud latitudine breitengrad"),
        ("x", "x easting eastings xcoord xcoordinate xloc xlocation xpos utmx utme rechtswert"),
        ("y", "y northing northings ycoord ycoordinate yloc ylocation ypos utmy utmn hochwert"),
        ("z", "z zcoord zcoordinate zloc zlocation zpos"),
    )
    for word in words.split()
}
# Words that may accompany the name of an axis, as in "station lat deg".
_AROUND_AXES = PLACES | _set(
    """deg degrees rad radians dd dec decimal va wgs84 coord coordinate utm m km cm mm ft feet
    metres meters nav pos position rho"""
)
_DEGREES = re.compile(r"degrees?_?(e(ast)?|n(orth)?)", re.I)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%µμ²³^].*|\d+[sdn]|deg.*|.* [a-z]+-\d|(?-i:[CFKVW])|ts|rn|[kcmun]?m[23]?"
    r"|[mku]?g|m?s|sec|min|hr?|ft|in|pp[mbt]v?|[hkm]?pa|m?bar|mb|psi|psu|ntu|[mk][vw]h?|volts?|hz|db"
    r"|cfs|gpm|lps|mph|knots|kts|m?gal|eur|usd|gbp|[$€£]|met(er|re)s|feet|percent|celsius|kelvin",
    re.I,
)


@functools.lru_cache(1 << 16)
def plain(title: str) -> str:
    """Return a title's words in lower case, without accents or a unit in brackets."""
    title = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=.)[(\[].*[)\]]", " ", title)
    if not title.isascii():
        letters = unicodedata.normalize("NFKD", title)
        title = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", title.casefold()))


def is_identifier_title(title: str) -> bool:
    """Tell whether a title marks an identifier, as "Station ID" and "site_no" do."""
    words = plain(title).split() or [""]
    suffixed = re.fullmatch(r"(\w+?)(id|no|nr|code|name|nme|num)", words[-1])
    alone = len(words) == 1 and words[0] in COUNTERS
    return (words[-1] in _IDENTIFIERS and not alone) or bool(suffixed and suffixed[1] in PLACES)


def is_name_title(title: str) -> bool:
    """Tell whether a title may stand over the names of sites."""
    again = re.fullmatch(r"site_\d", title)  # in selected.csv, beside the sites' numbers
    known = plain(title).removesuffix("s") in PLACES or plain(title) in NAME_COLUMNS
    return known or bool(again) or is_identifier_title(title)


def is_time_title(title: str) -> bool:
    """Tell whether a title holds a word for time."""
    return not TIMES.isdisjoint(plain(title).split())


def is_label_title(title: str) -> bool:
    """Tell whether a title may stand over names, times or a count of the rows."""
    return is_name_title(title) or is_time_title(title) or plain(title) in COUNTERS


def is_unit(cell: str) -> bool:
    """Tell whether a cell spells a physical unit."""
    return bool(_UNIT.fullmatch(cell)) and not re.match(r"[(\[]?[-+]?[\d.]+ ?[%)\]°]", cell)


def axis_of(title: str, attributes: Mapping[str, Any] | None = None) -> str | None:
    """Return "longitude", "latitude", "x", "y" or "z" for a coordinate, or else None.

    The CF `attributes` decide if they mark a longitude or a latitude. Otherwise the title does.
    """
    attributes = attributes or {}
    if (standard := str(attributes.get("standard_name"))) in ("longitude", "latitude"):
        return standard
    if degrees := _DEGREES.fullmatch(str(attributes.get("units"))):
        return "longitude" if degrees[1][0] in "eE" else "latitude"
    words = [word for word in plain(title).split() if word not in _AROUND_AXES]
    return _AXES.get(words[0]) if len(words) == 1 else None
