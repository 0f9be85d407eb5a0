"""Notes that tell the user what was assumed or ignored in their input."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from paroed.errors import InputError

_COLLECTED: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning)

LIBRARY_LOCK = threading.RLock()
"""A lock for code that is not thread-safe: netCDF, HDF5, and the filters of `warnings`."""


class Note(UserWarning):
    """The category under which paroed's notes are issued as Python warnings."""


class Guess(str):
    """A note about a guess. If the guess is wrong, it may be the true cause of a later error."""


def note(message: str) -> None:
    """Add `message` to the active `collect_notes` or, if there is none, issue it as a warning."""
    notes = _COLLECTED.get()
    if notes is None:
        warnings.warn(message, Note, stacklevel=2)
    elif message not in notes:
        notes.append(message)


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Yield a list that receives the notes made in the body, without duplicates.

    If the body raises an `InputError`, every `Guess` among the notes is appended to its message.
    """
    notes: list[str] = []
    token = _COLLECTED.set(notes)
    try:
        yield notes
    except InputError as error:
        for guess in notes:
            if isinstance(guess, Guess) and guess not in str(error):
                error.args = (f"{error}. Note that {guess}",)
        raise
    finally:
        _COLLECTED.reset(token)
        notes[:] = map(str, notes)


@contextmanager
def library_warnings(subject: str) -> Iterator[None]:
    """Turn libraries' warnings into notes on `subject`. The body must not wait for other ranks."""
    with LIBRARY_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "numpy.* size changed")  # as NumPy itself does
        yield
    for warning in caught:
        text = str(warning.message).strip().partition("\n")[0]
        if not issubclass(warning.category, (*_FOR_DEVELOPERS, ResourceWarning)):
            note(text if warning.category is Note else f"{subject}: {text}")
