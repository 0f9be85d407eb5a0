"""Notes on what a reader assumed or passed over, so that it never does so silently."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from paroed.errors import InputError

_COLLECTED: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning)

LIBRARY_LOCK = threading.RLock()
"""Held around calls that threads must not mix: netCDF, HDF5, and the filters of `warnings`."""


class Note(UserWarning):
    """A warning of paroed's own."""


class Guess(str):
    """A note on a guess which, if wrong, may be the true cause of a later refusal."""


def note(message: str) -> None:
    """Tell the user: through `collect_notes` where it is active, else as a Python warning."""
    notes = _COLLECTED.get()
    if notes is None:
        warnings.warn(message, Note, stacklevel=2)
    elif message not in notes:
        notes.append(message)


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Gather the notes made in the body, each once. A refusal carries each `Guess` with it."""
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
