"""A group of MPI ranks and its collective operations. A serial run is a team of one."""

from __future__ import annotations

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from paroed.errors import ParoedError

T = TypeVar("T")

MESSAGE_BYTES = 1 << 30
"""The most bytes in one message. Longer ones are split, as many MPI libraries count in 32 bits."""

INLINE_BYTES = 1 << 20
"""Arrays of up to this many bytes are pickled, since a copy costs less than a separate message."""

GRACE_SECONDS = 5.0
"""How long a failed rank waits for the others to fail too before it aborts the job."""


@dataclass
class Traffic:
    """The collectives that this rank took part in, and the bytes that it put into them."""

    collectives: int = 0
    bytes: int = 0


class Team:
    """The ranks of an mpi4py communicator, or this process alone.

    Every method but `share` and `own` is collective: all ranks must call it, in the same order.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.traffic = Traffic()

    @classmethod
    def of(cls, comm: Any) -> Team:
        """Wrap a communicator (None: this process alone). A `Team` is returned as it is."""
        return comm if isinstance(comm, Team) else cls(comm)

    @property
    def is_root(self) -> bool:
        """Whether this is the rank that prints and writes small files."""
        return self.rank == 0

    @property
    def leader(self) -> Team:
        """A team of one for use inside `on_root`, whose `divided` still uses all ranks."""
        return _Leader(self)

    def share(self, count: int, rank: int | None = None) -> range:
        """Return the consecutive items, out of `count`, that `rank` (default: this one) holds."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    def own(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """Return the local positions of those `numbers`, out of `count`, that this rank holds."""
        mine = self.share(count)
        return numbers[(numbers >= mine.start) & (numbers < mine.stop)] - mine.start

    def sum(self, values: Any) -> Any:
        """Add a number or an array over the ranks."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """Take the entrywise maximum of a number or an array over the ranks."""
        return self._reduce(values, "MAX")

    def min(self, values: Any) -> Any:
        """Take the entrywise minimum of a number or an array over the ranks."""
        return self._reduce(values, "MIN")

    def any(self, flag: object) -> bool:
        """Tell whether `flag` is true on any rank."""
        return bool(self.max(int(bool(flag))))

    def sum_before(self, values: Any) -> Any:
        """Add a number or an array over the ranks below this one."""
        total = np.zeros_like(values, order="C")
        if self.size > 1:
            mine = np.array(values, order="C")
            for sent, received in zip(self._pieces(mine), _cut(total), strict=True):
                self.comm.Exscan(sent, received)
            if self.is_root:
                total[...] = 0  # MPI leaves the first rank's result undefined
        return total[()]

    def broadcast(self, value: T, root: int = 0) -> T:
        """Give every rank the value that `root` holds, so that all branch alike."""
        if self.size == 1:
            return value
        buffers: list[pickle.PickleBuffer] = []

        def inline(buffer: pickle.PickleBuffer) -> bool:
            if not (short := buffer.raw().nbytes <= INLINE_BYTES):
                buffers.append(buffer)
            return short

        sending = self.rank == root
        head = pickle.dumps(value, 5, buffer_callback=inline) if sending else b""
        parts = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        self._count(len(head))
        head, sizes = self.comm.bcast((head, [len(part) for part in parts]), root)
        if not sending:
            parts = [np.empty(size, np.uint8) for size in sizes]
        for part in parts:
            for piece in _cut(part):
                self._count(piece.nbytes if sending else 0)
                self.comm.Bcast(piece, root)
        received: T = value if sending else pickle.loads(head, buffers=[p.data for p in parts])
        return received

    def on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on the first rank alone, and give its result or its error to all.

        While they wait, the other ranks compute their parts of any `leader.divided` call in `work`.
        """
        if self.size == 1:
            return work()
        result: Any = None
        failure = None
        try:
            result = work() if self.is_root else None
        except Exception as error:
            failure = error
        outcome: Any = result, failure and _sendable(failure, 0)
        while callable(message := self.broadcast(outcome)):
            with suppress(Exception):  # the first rank sends it again, as the outcome
                self._sum_parts(message)
        result, sent = message
        if sent is not None:
            raise sent from failure
        return result  # type: ignore[no-any-return]

    def divided(self, part: Callable[[int, int], Any]) -> Any:
        """Add up `part(rank, size)` over the ranks."""
        return self.sum(part(self.rank, self.size))

    def fold(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine the ranks' small values pairwise up a tree, and give all the result."""
        if self.size == 1:
            return value
        self._count(len(pickle.dumps(value)))
        folded: T = self.broadcast(self.comm.reduce(value, op=combine))
        return folded

    def everyone(self, value: T) -> list[T]:
        """List a small value from each rank."""
        if self.size == 1:
            return [value]
        self._count(len(pickle.dumps(value)))
        return list(self.comm.allgather(value))

    def map(self, count: int, work: Callable[[int], T]) -> list[T]:
        """Return `work(0)` to `work(count − 1)` on all ranks, computed round-robin among them.

        Each item is computed by one rank, so `work` must not communicate with the others.
        """
        with self.together():
            mine = [work(number) for number in range(self.rank, count, self.size)]
        by_rank = self.everyone(mine)
        return [by_rank[number % self.size][number // self.size] for number in range(count)]

    def join(self, rows: np.ndarray) -> np.ndarray:
        """Stack every rank's `rows` along the first axis, in rank order, on all ranks."""
        if self.size == 1:
            return rows
        rows = np.ascontiguousarray(rows)
        sent = self.everyone((len(rows), rows if rows.nbytes * self.size <= INLINE_BYTES else None))
        counts, parts = zip(*sent, strict=True)
        if all(part is not None for part in parts):
            return np.concatenate(parts)
        whole = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
        if whole.nbytes > MESSAGE_BYTES:
            return np.concatenate([self.broadcast(rows, rank) for rank in range(self.size)])
        width = int(np.prod(rows.shape[1:]))
        self._count(rows.nbytes)
        self.comm.Allgatherv(rows, (whole, [count * width for count in counts]))
        return whole

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks the first error that any meets. The body must not communicate."""
        failure = None
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        first = int(self.min(self.size if failure is None else self.rank))
        if first < self.size:
            raise self.broadcast(_sendable(failure, first), first) from failure

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Let an error pass if all ranks raise one; else print it once and abort the job.

        Without this, the ranks that did not fail would wait in a collective for ever.
        """
        if self.size == 1:
            yield
            return
        side = self.comm.Dup()
        try:
            yield
        except Exception as error:
            if not self._all_failed(side):
                self._abort(side, error)
            side.Free()
            raise
        side.Free()

    def _sum_parts(self, part: Callable[[int, int], Any]) -> Any:
        """Add up `part(rank, size)` over the ranks, and raise any rank's error on all.

        This is `divided` for use inside `on_root`, where an error on one rank would otherwise leave
        the others waiting.
        """
        with self.together():
            own = part(self.rank, self.size)
        return self.sum(own)

    def _all_failed(self, side: Any) -> bool:
        """Tell whether every rank reaches this call within `GRACE_SECONDS`.

        Each rank also notifies the higher ones on the communicator `side`, so that only the lowest
        rank that failed prints its error.
        """
        notes = [side.isend(None, rank) for rank in range(self.rank + 1, self.size)]
        arrived, deadline = side.Ibarrier(), time.monotonic() + GRACE_SECONDS
        while not arrived.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        for rank in range(self.rank):
            side.recv(source=rank)
        for note in notes:
            note.wait()
        return True

    def _abort(self, side: Any, error: Exception) -> None:
        """Print the error, unless a lower rank does, and abort the whole job."""
        if side.iprobe():
            time.sleep(2 * GRACE_SECONDS)  # a lower rank failed too, and prints its error
        elif isinstance(error, ParoedError):
            print(f"error: {error}", file=sys.stderr, flush=True)
        else:
            text = "".join(traceback.format_exception(error))
            print(f"error on rank {self.rank}:\n{text}", file=sys.stderr, flush=True)
        status = getattr(error, "exit_status", 1)
        time.sleep(0.2)  # the launcher drops output that is still in flight at an abort
        self.comm.Abort(status)
        os._exit(status)  # MPICH's Abort can return

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        from mpi4py import MPI

        total = np.array(values, order="C")
        for piece in self._pieces(total):
            self.comm.Allreduce(MPI.IN_PLACE, piece, getattr(MPI, operation))
        return total[()]

    def _pieces(self, array: np.ndarray) -> Iterator[np.ndarray]:
        for piece in _cut(array):
            self._count(piece.nbytes)
            yield piece

    def _count(self, size: int) -> None:
        self.traffic.collectives += 1
        self.traffic.bytes += size


class _Leader(Team):
    """The first rank as a team of one, whose `divided` uses the ranks waiting in `on_root`."""

    def __init__(self, helpers: Team) -> None:
        super().__init__()
        self.helpers = helpers

    def divided(self, part: Callable[[int, int], Any]) -> Any:
        return self.helpers._sum_parts(self.helpers.broadcast(part))


def _sendable(failure: Exception | None, rank: int) -> Exception:
    """Return an error that is sure to survive pickling."""
    if isinstance(failure, ParoedError | OSError | MemoryError):
        return failure
    return ParoedError(f"rank {rank} failed: {failure!r}")


def _cut(array: np.ndarray) -> list[np.ndarray]:
    """Cut a C-contiguous array into views that each fit one message."""
    flat, step = array.reshape(-1), max(MESSAGE_BYTES // array.itemsize, 1)
    return [flat[start : start + step] for start in range(0, len(flat), step)]
