"""Checked wrappers for a user's forward and adjoint solvers, and their shared state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.models.cache import BuildStore

TOLERANCE = 0.005
"""The default fraction of the gain that may remain uncertain because F is compressed."""

Direction = Literal["forward", "adjoint"]


@dataclass(frozen=True)
class LinearMap:
    """A user's linear map, called with its errors caught and its results checked.

    Attributes:
        name: What messages call it.
        length: The length of the vectors that it returns.
        one: Its product with a vector.
        many: Its product with all columns of a matrix, if that is faster than one at a time.
    """

    name: str
    length: int
    one: Callable[[Floats], Any]
    many: Callable[[Floats], Any] | None = None

    @classmethod
    def of(cls, name: str, given: Any, shape: tuple[int, int], many: Any = None) -> "LinearMap":
        """Wrap a function, a dense or sparse matrix, or a `LinearOperator`, of this `shape`."""
        if not callable(given) and not hasattr(given, "tocsr") and not hasattr(given, "matvec"):
            if not isinstance(given, list | tuple) and not hasattr(given, "shape"):
                raise InputError(
                    f"{name} must be a function, a matrix or a LinearOperator, not {given!r:.60}"
                )
            given = checks.finite(name, given)
        if tuple(getattr(given, "shape", shape)) != shape:
            raise InputError(f"{name} has shape {tuple(given.shape)}, but must have {shape}")
        if not (many is None or callable(many)):
            raise InputError(f"the block form of {name} must be a function, not {many!r:.60}")
        one = getattr(given, "matvec", given)
        if not callable(one):
            return cls(name, shape[0], given.__matmul__, many or given.__matmul__)
        return cls(name, shape[0], one, many or _block_method(one))

    def run(self, vectors: Floats) -> Any:
        """Call the user's code on `vectors`, (some, any). `check_results` reads what it returns."""
        try:
            if self.many is not None and len(vectors) > 1:
                return np.array(self.many(vectors.T.copy())).T
            return [np.array(self.one(vector.copy())).ravel() for vector in vectors]
        except NotImplementedError:
            raise InputError(
                f"{self.name} is not implemented, but both it and its transpose are used"
            ) from None
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.name} raised {error!r}") from error

    def check_results(self, results: Any, count: int) -> Floats:
        """Return what `run` gave for `count` vectors as (count, length), or refuse it."""
        sizes = {np.size(result) for result in results}
        if len(results) != count or sizes - {self.length}:
            raise InputError(
                f"{self.name} must return {self.length:,} numbers for each vector, but gave "
                f"{len(results)} result(s) of {max(sizes, default=0):,} for {count} vector(s)"
            )
        found = [checks.finite(f"the result of {self.name}", result) for result in results]
        return np.array(found).reshape(count, self.length)

    def __call__(self, vectors: Floats) -> Floats:
        """Return the images of `vectors`, (some, length)."""
        return self.check_results(self.run(vectors), len(vectors))


def _block_method(method: Any) -> Callable[[Floats], Any] | None:
    """Return the `matmat` or `rmatmat` beside a `matvec` or `rmatvec`, unless it only loops."""
    owner = getattr(method, "__self__", None)
    name = {"matvec": "matmat", "rmatvec": "rmatmat"}.get(getattr(method, "__name__", ""))
    if name is None or not hasattr(owner, name):
        return None
    from scipy.sparse.linalg import LinearOperator

    if isinstance(owner, LinearOperator):
        inherited = all(
            getattr(type(owner), member) is getattr(LinearOperator, member)
            for member in (name, f"_{name}")
        )
        # An operator that was made of functions keeps None for those that it was not given.
        if inherited or getattr(owner, f"_CustomLinearOperator__{name}_impl", True) is None:
            return None
    return getattr(owner, name)  # type: ignore[no-any-return]


Workers = Callable[[Direction, Iterator[Floats]], Iterator[tuple[int, Floats]]]
"""Solves for vectors in other processes, and yields each one's number and result as it ends."""


@dataclass(eq=False)
class Simulator:
    """The state that all problems on one simulator share.

    Attributes:
        shape: (readings, unknowns). If it is `distributed`, the unknowns are this rank's.
        depth: The readings of one site.
        store: The cache of solves.
        mutable: Whether the solver may change between uses, so that each use identifies it again.
        identity: The digest of the files and options that built it, if a problem file did.
        recognised: Whether solves of an earlier run were found by `identity` alone, with no solve.
        workers: Runs the solves in other processes. If None, they run on the ranks.
        made: The number of solves so far, on all ranks together.
        witnesses: For each way of splitting the unknowns, the readings of one fixed random field.
        serial: The directions whose solver has been checked not to communicate between ranks.
    """

    forward: LinearMap
    adjoint: LinearMap
    shape: tuple[int, int]
    depth: int
    store: BuildStore
    prior: LinearMap | None = None
    mass: LinearMap | None = None
    distributed: bool = False
    tolerance: float = TOLERANCE
    max_solves: int | None = None
    mutable: bool = False
    identity: str | None = None
    recognised: bool = False
    workers: Workers | None = None
    made: int = 0
    witnesses: dict[tuple[int, ...], Floats] = field(default_factory=dict)
    serial: set[Direction] = field(default_factory=set)

    def action(self, direction: Direction) -> LinearMap:
        """Return the forward or the adjoint solver."""
        return self.forward if direction == "forward" else self.adjoint
