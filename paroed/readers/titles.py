"""A check that a column's title agrees with its key, such as "sd" under `noise.variance`."""

import re

from paroed.errors import InputError
from paroed.notes import Guess, note
from paroed.readers import words
from paroed.readers.source import Source

_VARIANCE = re.compile(r"\b(var|variances?|varianz|mse|squared|sq|(sigma|σ|sd|std) ?2)\b")
_DEVIATION = re.compile(
    r"\b(sd|std|st ?d?ev|stddev|sigma|σ|rmse?|stderr|standard ?(deviation|error|abweichung)s?)\b"
)
_AMBIGUOUS = re.compile(r"\b(weights?|precision|accuracy|uncertainty|errors?)\b")


def check_title(key: str, title: str, source: Source) -> None:
    """Refuse a standard deviation that is given as a variance, or the reverse."""
    table, _, quantity = key.partition(".")
    if quantity not in ("variance", "standard_deviation"):
        return
    plain = words.plain(title)
    found = (
        "variance" if _VARIANCE.search(plain) else _DEVIATION.search(plain) and "standard_deviation"
    )
    place = f"column {title!r} of {source.name}"
    if found and found != quantity:
        remedy = f"give it as {table}.{found}"
        if source.kind:
            remedy = f"give its square, under another title (in a problem file, {table}.{found})"
        raise InputError(f"{key} is given {place}, which is a {found.replace('_', ' ')}; {remedy}")
    if not found and quantity == "variance" and _AMBIGUOUS.search(plain):
        note(Guess(f"{place} was taken as a variance, as {key} says, though its title does not"))
