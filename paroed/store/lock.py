"""A lock that allows one writer in a folder at a time, and is released when its process ends."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from paroed.errors import InputError, ParoedError
from paroed.parallel import Team
from paroed.parallel.io import try_lock

LOCK = ".paroed.lock"

_LOCKED_FOLDERS: ContextVar[frozenset[str]] = ContextVar("held", default=frozenset())


@contextmanager
def sole_writer(team: Team, folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`, or refuse if one is there. Every rank must enter."""

    def enter() -> None:
        try:
            acquired = stack.enter_context(locked(folder, give_up=lambda: True))
        except OSError as error:
            raise ParoedError(f"cannot write to {folder}: {error.strerror or error}") from None
        if not acquired:
            raise InputError(
                f"another paroed is writing to {folder}; wait for it, or choose another folder. "
                "If one launcher started both, it does not match the MPI library: "
                "see `paroed doctor`"
            )

    with ExitStack() as stack:
        team.on_root(enter)
        yield


@contextmanager
def locked(folder: Path, give_up: Callable[[], bool]) -> Iterator[bool]:
    """Wait for the folder's lock until `give_up` returns True, and yield whether it was taken.

    The lock is re-entrant. Folders that were created only for the lock are removed with it.
    """
    name, path = os.path.realpath(folder), folder / LOCK
    if name in _LOCKED_FOLDERS.get():
        yield True
        return
    made = [at for at in (folder, *folder.parents) if not os.path.lexists(at)]
    if (descriptor := _acquire(path, give_up)) is None:
        yield False
        return
    token = _LOCKED_FOLDERS.set(_LOCKED_FOLDERS.get() | {name})
    try:
        yield True
    finally:
        _LOCKED_FOLDERS.reset(token)
        # Delete the file before unlocking it, so that nobody locks a file that is about to go.
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)
        with suppress(OSError):
            if os.name == "nt":  # Windows cannot delete a file while it is open.
                path.unlink(missing_ok=True)
            for at in made:
                at.rmdir()


def _acquire(path: Path, give_up: Callable[[], bool]) -> int | None:
    """Return the descriptor of the locked file, or None if the wait was given up."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack, suppress(FileNotFoundError):  # the last holder removed it
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            while not try_lock(descriptor):
                if give_up():
                    return None
                time.sleep(0.2)
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                stack.pop_all()
                return descriptor
