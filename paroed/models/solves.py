"""Running a simulator's solves: distributing them, checking the adjoint, and caching the results.

The "witness" is F·x for one fixed random field x. It identifies the simulator in the cache. It also
gives the dot test, ⟨F·x, y⟩ = ⟨x, Fᵀ·y⟩, which each adjoint solve must pass before it is cached.

The entries are a stored format. Each holds `values`, and an adjoint solve its `mismatch` too:

    solve-file-IDENTITY         the witness of the simulator that those files and options build
    solve-model-MODEL           the witness that MODEL stands for
    solve-MODEL-adjoint-NAME    Fᵀ·y, for the y that NAME describes
    solve-MODEL-forward-NAME    F·x, likewise

The names of a distributed simulator's entries end with the rank that holds them.
"""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import islice

import numpy as np

from paroed.arrays import Floats, Ints, normal_rows
from paroed.errors import InputError
from paroed.models.cache import BuildStore, Entry, hash_content
from paroed.models.simulator import Direction, LinearMap, Simulator
from paroed.parallel import Team
from paroed.parallel.split import Split
from paroed.stopping import check_stop

BLOCK = 10
"""The most vectors in one call of a `matmat`."""

MAX_MISMATCH = 1e-3
"""The largest relative mismatch that is accepted. It is well above a solver's usual tolerance."""

SAME_SKETCH = 1e-8
"""Vectors whose sketches, of size about 1, are this close differ only by round-off."""

MAX_SUBMITTED = 256
"""The most solves that wait for Dask workers at one time. Each holds a lock and a vector."""

WAIT_SECONDS = 0.05
"""The interval, in seconds, at which to poll for a solve that another process is computing."""

WITNESS_SEED = 2**41

Inputs = Callable[[int], Floats]
"""Maps a solve's index to its input: all readings, or this rank's unknowns. Collective."""

_PARALLEL_HINT = (
    "so it seems to be a parallel solver; give it as paroed.Operator(..., distributed=True), "
    "or build it on each rank alone"
)


def split_of(simulator: Simulator, team: Team) -> Split:
    """Return how the unknowns are split, or refuse shapes that do not agree. Collective."""
    readings, unknowns = zip(*team.everyone(simulator.shape), strict=True)
    if simulator.distributed and len(set(readings)) > 1:
        raise InputError(
            f"the ranks have {list(readings)} readings; those of a distributed operator must be "
            "whole on every rank"
        )
    if simulator.distributed:
        return Split(team, unknowns)
    if len(set(readings)) > 1 or len(set(unknowns)) > 1:
        raise InputError(f"the operator has another shape on each rank, {_PARALLEL_HINT}")
    return Split.even(team, unknowns[0])


def apply_to_parts(action: LinearMap, vectors: Floats, split: Split, distributed: bool) -> Floats:
    """Apply an action on the unknowns to `vectors`, (some, local unknowns). Collective."""
    if not distributed:
        vectors = split.team.join(vectors.T).T
    images = _on_all_ranks(action, vectors, split.team)
    return images if distributed else np.ascontiguousarray(split.part_of(images))


def _on_all_ranks(action: LinearMap, vectors: Floats, team: Team) -> Floats:
    # The user's code may communicate, so a failure in it is left to `Team.guard`.
    results = action.run(vectors)
    with team.together():
        return action.check_results(results, len(vectors))


class Solves:
    """The solves of a `simulator` on one `team`. Every method is collective.

    Attributes:
        split: How the unknowns are split.
        mismatch: The largest relative error that the dot test has seen in the solves used.
    """

    def __init__(
        self, simulator: Simulator, team: Team, report: Callable[[], None] = lambda: None
    ) -> None:
        self.simulator, self.team, self.report = simulator, team, report
        self.split = split_of(simulator, team)
        self.store = simulator.store
        self.mismatch = 0.0
        self.readings, self.distributed = simulator.shape[0], simulator.distributed
        self._parts = self.split.lengths if self.distributed else (self.split.size,)
        self._suffix = f"-{team.rank}" if len(self._parts) > 1 else ""

    def rows(self, numbers: Ints) -> Iterator[Floats]:
        """Yield this rank's part of the numbered rows of F."""

        def unit(at: int) -> Floats:
            return (np.arange(self.readings) == numbers[at]).astype(float)

        return self._results("adjoint", self._keys("adjoint", [f"row{n}" for n in numbers]), unit)

    def test(self, adjoint: bool) -> None:
        """Refuse a parallel solver that was given as a serial one, and a wrong `adjoint`."""
        if adjoint:
            next(self.probed(range(1), np.ones(self.readings)))
        elif self.team.size > 1:
            _ = self.witness

    def probe(self, number: int, weights: Floats) -> Floats:
        """Return the reproducible standard normal vector with this `number`, times `weights`."""
        return np.asarray(weights * np.random.default_rng(number).standard_normal(self.readings))

    def probed(self, numbers: range, weights: Floats) -> Iterator[Floats]:
        """Yield this rank's part of Fᵀ·`probe` for each of the `numbers`."""
        tag = _digest(weights)
        # Ranks that would be idle make the solves that may be needed next.
        idle = 0 if self.distributed else max(self.team.size - len(numbers), 0)
        extra = idle if self.simulator.max_solves is None else 0
        ahead = range(numbers.start, numbers.stop + extra)
        keys = self._keys("adjoint", [f"probe{number}-{tag}" for number in ahead])
        found = self._results("adjoint", keys, lambda at: self.probe(ahead[at], weights))
        return islice(found, len(numbers))

    def images(self, sketches: Floats, inputs: Inputs) -> Floats:
        """Return F·x, (some, readings), for computed vectors x that have these `sketches`.

        Round-off differs between machines and teams, so such a vector is recognised by a few of
        its inner products, (some, any), and not by its bytes.
        """
        prefix = self._keys("forward", ["sketch"])[0].removesuffix(self._suffix)
        kept = self.team.on_root(lambda: self.store.keys(prefix))
        known = [key[len(prefix) :].split("_")[:-1] for key in kept]
        table = np.array(known, float).reshape(len(known), sketches.shape[1])
        names = []
        for sketch in sketches:
            near = np.flatnonzero((np.abs(table - sketch) < SAME_SKETCH).all(axis=1))
            words = known[near[0]] if len(near) else [f"{value:.11f}" for value in sketch]
            names.append("sketch" + "".join(f"{word}_" for word in words))
        keys = self._keys("forward", self.team.broadcast(names))
        return np.array([*self._results("forward", keys, inputs)]).reshape(-1, self.readings)

    def columns(self) -> Floats:
        """Return F itself, (readings, unknowns), by one forward solve for each unknown."""
        own, count = np.array(self.split.own, int), self.split.size
        keys = self._keys("forward", [f"column{number}" for number in range(count)])
        return np.array([*self._results("forward", keys, lambda at: 1.0 * (own == at))]).T

    def image(self, field: Floats) -> Floats:
        """Return F·`field`, given this rank's part of it, without computing the witness."""
        name = "field" + hash_content(self.team.everyone(_digest(field)))
        if self._parts in self.simulator.witnesses and not self.simulator.mutable:
            return next(self._results("forward", self._keys("forward", [name]), lambda _: field))
        return self._solve_uncached(field)

    @cached_property
    def witness(self) -> Floats:
        """The readings of the fixed random field."""
        simulator = self.simulator
        if simulator.mutable or not self.team.min(int(self._parts in simulator.witnesses)):
            field = normal_rows(self.split.own, 1, WITNESS_SEED)[:, 0]
            if simulator.identity is None:
                found = self._solve_uncached(field)
            else:
                key = f"solve-file-{hash_content([simulator.identity, self._parts])}{self._suffix}"
                made = simulator.made
                found = next(self._results("forward", [key], lambda _: field))
                simulator.recognised = simulator.made == made
            simulator.witnesses[self._parts] = found
        return simulator.witnesses[self._parts]

    @cached_property
    def _model(self) -> str:
        """The name of the simulator in the cache. Simulators with the same witness share one."""
        witness, parts = self.witness, np.array(self._parts)

        def find() -> str:
            floor = 1e-14 * np.abs(witness).max()
            for key in self.store.keys("solve-model-"):
                entry = self.store.get(key) or {"parts": (), "values": ()}
                alike = np.array_equal(entry["parts"], parts) and len(entry["values"]) == len(
                    witness
                )
                if alike and np.allclose(entry["values"], witness, 1e-10, floor):
                    return key.removeprefix("solve-model-")
            name = hash_content([_digest(witness), self._parts])
            with self.store.claim(key := f"solve-model-{name}") as free:
                if free:
                    self.store.put(key, {"values": witness, "parts": parts})
            return name

        return self.team.on_root(find)

    @cached_property
    def _witness_field(self) -> Floats:
        """The witness's field, as the adjoint solver returns one on this rank."""
        numbers = self.split.own if self.distributed else range(self.split.size)
        return normal_rows(numbers, 1, WITNESS_SEED)[:, 0]

    def _keys(self, direction: Direction, names: Sequence[str]) -> list[str]:
        return [f"solve-{self._model}-{direction}-{name}{self._suffix}" for name in names]

    def _solve_uncached(self, field: Floats) -> Floats:
        """Run a forward solve without caching it, because the simulator has no cache key yet."""
        kept, self.store = self.store, BuildStore(None)
        try:
            return next(self._results("forward", ["unnamed"], lambda _: field))
        finally:
            self.store = kept

    def _results(self, direction: Direction, keys: list[str], inputs: Inputs) -> Iterator[Floats]:
        """Run the solves that are not cached, and then yield all the results in order."""
        self._solve_in_rounds(direction, keys, self._missing(keys, range(len(keys))), inputs)
        for at, key in enumerate(keys):
            if (entry := self._read(key)) is None:  # the file is damaged
                self._solve(direction, keys, [at], inputs)
                entry = self._read(key) or {}
            self.mismatch = max(self.mismatch, float(entry.get("mismatch", 0)))
            whole = direction == "adjoint" and not self.distributed
            yield self.split.part_of(entry["values"]) if whole else entry["values"]

    def _missing(self, keys: list[str], numbers: Sequence[int]) -> list[int]:
        cached = np.array([keys[at] in self.store for at in numbers], int)
        cached = self.team.min(cached) if self.distributed else self.team.max(cached)
        return [at for at, there in zip(numbers, cached, strict=True) if not there]

    def _read(self, key: str) -> Entry | None:
        """Read an entry on whichever rank can: the ranks need not share a file system."""
        team = self.team
        if self.distributed:
            entry = self.store.get(key)
            return None if team.any(entry is None) else entry
        for rank in np.flatnonzero(team.everyone(key in self.store)).tolist():
            if entry := team.broadcast(self.store.get(key) if rank == team.rank else None, rank):
                return entry
        return None

    def _solve_in_rounds(
        self, direction: Direction, keys: list[str], left: list[int], inputs: Inputs
    ) -> None:
        """Solve in rounds, and leave to other processes the solves that they have claimed."""
        simulator, team = self.simulator, self.team
        count = 1 if simulator.action(direction).many is None else BLOCK
        count *= 1 if self.distributed else team.size
        count = count if simulator.workers is None else MAX_SUBMITTED

        def claimed() -> list[int]:
            free = (at for at in left if claims.enter_context(self.store.claim(keys[at])))
            return [*islice(free, count)]

        while left:
            check_stop("calling the simulator", team)
            with ExitStack() as claims:
                turn = team.on_root(claimed)
                if missing := self._missing(keys, turn):
                    self._solve(direction, keys, missing, inputs)
            left = [at for at in left if at not in turn]
            if not turn:
                time.sleep(WAIT_SECONDS)

    def _solve(
        self, direction: Direction, keys: list[str], numbers: list[int], inputs: Inputs
    ) -> None:
        """Make and keep one round of solves."""
        simulator, team = self.simulator, self.team
        action = simulator.action(direction)

        def input_of(at: int) -> Floats:
            whole = direction == "forward" and not self.distributed
            return team.join(inputs(at)) if whole else inputs(at)

        def keep(at: int, vector: Floats | None, result: Floats) -> None:
            entry: Entry = {"values": result}
            if direction == "adjoint":
                entry["mismatch"] = self._dot_test(inputs(at) if vector is None else vector, result)
            self.store.put(keys[at], entry)

        def count(made: int) -> None:
            simulator.made += made
            self.report()

        if simulator.workers is not None:
            for place, result in simulator.workers(direction, map(input_of, numbers)):
                keep(numbers[place], None, result)
                count(1)
            return
        shared = not self.distributed and team.size > 1
        if shared and team.any(direction not in simulator.serial):
            result = self._serial_result(direction, vector := input_of(numbers[0]))
            with team.together():
                if team.is_root:
                    keep(numbers[0], vector, result)
            numbers = numbers[1:]
            count(team.size)
        mine = {}
        for place, at in enumerate(numbers):
            vector = input_of(at)
            if self.distributed or place % team.size == team.rank:
                mine[at] = vector
        vectors = np.array([*mine.values()])
        with ExitStack() as stack:
            if self.distributed:
                results = _on_all_ranks(action, vectors, team)
            else:
                stack.enter_context(team.together())
                results = action(vectors)
            for at, result in zip(mine, results, strict=True):
                keep(at, mine[at], result)
        count(len(numbers))

    def _serial_result(self, direction: Direction, vector: Floats) -> Floats:
        """Solve for a different multiple of `vector` on each rank, and refuse results that mix.

        All ranks make this one call together, so a solver that communicates cannot hang in it.
        """
        team, action = self.team, self.simulator.action(direction)
        factor = 1.0 + team.rank
        try:
            own = _on_all_ranks(action, factor * vector[None], team)[0] / factor
        except InputError as error:
            raise InputError(f"{error}; a parallel solver needs distributed=True") from error
        first = team.broadcast(own)
        if team.any(np.linalg.norm(own - first) > MAX_MISMATCH * np.linalg.norm(first)):
            raise InputError(
                f"{action.name} gave the ranks results that are not in proportion to their "
                f"vectors. If it is linear and the same on each, their calls mix, {_PARALLEL_HINT}"
            )
        self.simulator.serial.add(direction)
        return first

    def _dot_test(self, readings: Floats, image: Floats) -> float:
        """Return the relative mismatch of `image`, which should be Fᵀ·`readings`, or refuse it."""
        sums = np.array([self.witness @ readings, self._witness_field @ image, image @ image])
        if self.distributed:
            sums[0] = self.team.broadcast(sums[0]) * self.team.is_root
            sums = self.team.sum(sums)
        forward, adjoint, square = sums
        # A solver's error is relative to its whole result, however small one reading may be.
        typical = np.linalg.norm(self.witness) * np.linalg.norm(readings) / np.sqrt(self.readings)
        scale = max(np.sqrt(square), typical)
        if abs(forward - adjoint) > MAX_MISMATCH * scale:
            advice = ""
            if self.simulator.recognised:
                advice = f". If its data have changed, delete {self.store.folder}"
            raise InputError(
                f"the operator fails the dot test: <forward(x), y> = {forward:.9g}, but "
                f"<x, adjoint(y)> = {adjoint:.9g}. The adjoint must be the plain transpose, not "
                "the adjoint in a mass matrix's inner product, and the forward map must be linear"
                + advice
            )
        return float(abs(forward - adjoint) / scale) if scale else 0.0


def _digest(values: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()[:20]
