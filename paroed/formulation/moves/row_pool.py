"""A pool of a few thousand sites, gathered on each rank, in which layouts are compared exactly."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.constraints.candidates import Candidates
from paroed.criteria import Derivatives
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.parallel import Team

RIDGE = 1e-7
"""With no prior, rows of this size are added so that singular layouts can still be ranked."""


def ridged_root(whitened: WhitenedProblem, chosen: Bools) -> Floats:
    """Return a square root of the `chosen` local sites' information that is never singular."""
    root = whitened.root(chosen)
    return root if whitened.criterion.prior else np.vstack([root, RIDGE * np.eye(root.shape[1])])


class RowPool:
    """The marked sites of all ranks, given the `held` sensors. Construction is collective.

    The last position, `dummy_site`, has zero rows and no cost. Swapping with it adds
    or drops a sensor.

    Attributes:
        parts: The sites' rows in each scenario. There is one part if there are no scenarios.
        multipliers: Each part's Lagrange multiplier in the relaxed solution, (parts,).
        candidates: The sites with their constraints.
    """

    def __init__(
        self, whitened: WhitenedProblem, marks: Bools, held: Bools, multipliers: Floats
    ) -> None:
        parts, self.aggregate, self.team = whitened.parts, whitened.aggregate, whitened.team
        self.sites, self.held, self.multipliers = np.flatnonzero(marks), held, multipliers
        self.parts = [PoolRows(part, self.sites, held) for part in parts]
        self.candidates = Candidates.pool(whitened.constraints, marks, held)
        self.dummy_site = len(self.candidates.numbers)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Return the pool's entries of a vector over the local sites. Collective."""
        return self.team.join(values[self.sites])

    def cost(self, members: int, changed: int) -> float:
        """Estimate the operations for one loss, of `members` sites of which `changed` are new."""
        return sum(part.cost(members, changed) for part in self.parts)

    def tangents(
        self, sites: Ints, weights: Floats, smoothing: float
    ) -> tuple[list[Derivatives], Floats]:
        """Return each part's derivatives and loss with `weights` on the pool's `sites`."""
        pairs = zip(self.parts, self.aggregate.smoothings(smoothing), strict=True)
        found = [part.tangent(sites, weights, own) for part, own in pairs]
        return [derivatives for derivatives, _ in found], np.array([loss for _, loss in found])

    def losses(
        self, members: Ints, leaving: Ints, entering: Ints, ceiling: float = np.inf
    ) -> Floats:
        """Return the loss of the layout `members` after each of several changes, (changes,).

        Change k removes the sites `leaving[k]` and adds the sites `entering[k]`. A loss above the
        `ceiling` may be underestimated, but the estimate is still above the ceiling.
        """
        aggregate = self.aggregate
        if not aggregate.worst:
            return aggregate(
                np.transpose([part.losses(members, leaving, entering) for part in self.parts])
            )
        largest = np.full(len(entering), -np.inf)
        for number in np.argsort(-self.multipliers, kind="stable"):
            if not len(left := np.flatnonzero(largest <= ceiling)):
                break
            losses = self.parts[number].losses(members, leaving[left], entering[left])
            terms = aggregate.weights[number] * losses + aggregate.offsets[number]
            largest[left] = np.maximum(largest[left], terms)
        return largest


class PoolRows:
    """One factor's `rows` at a pool's sites, (sites + 1, depth, rank), and its criterion."""

    def __init__(self, whitened: WhitenedProblem, sites: Ints, held: Bools) -> None:
        self.criterion = whitened.criterion
        self.rows = _padded(whitened.team, whitened.factor.rows(sites))
        self.root = ridged_root(whitened, held)
        self._gram = self.root.T @ self.root
        self.well_conditioned = whitened.team.broadcast(whitened.well_conditioned_above(self._gram))

    def cost(self, members: int, changed: int) -> float:
        """See `RowPool.cost`."""
        _, depth, rank = self.rows.shape
        height = depth * changed if self.well_conditioned else 4 * (depth * members + 2 * rank)
        # A criterion that is not smooth needs an eigendecomposition, not only a Cholesky factor.
        decomposition = (3 if self.criterion.smooth else 20) * rank
        return 2.0 * (height + decomposition) * (rank + 30) ** 2

    def tangent(
        self, sites: Ints, weights: Floats, smoothing: float, ridge: float = 0.0
    ) -> tuple[Derivatives, float]:
        """See `RowPool.tangents`. A `ridge` is added to the precision in every direction."""
        rows = (self.rows[sites] * np.sqrt(weights)[:, None, None]).reshape(-1, self.root.shape[1])
        if self.well_conditioned:
            information = self._gram + rows.T @ rows
            if (derivatives := self.criterion.derivatives(information, smoothing)) is not None:
                return derivatives, self.criterion.loss_with(derivatives, information)
        unit = np.eye(rows.shape[1] if ridge else 0, rows.shape[1])
        rows = np.vstack([self.root, rows, ridge**0.5 * unit])
        derivatives = self.criterion.derivatives_of_rows(rows, smoothing)
        return derivatives, float(self.criterion.loss_of_rows(rows))

    def losses(self, members: Ints, leaving: Ints, entering: Ints) -> Floats:
        """See `RowPool.losses`."""
        (size, depth, rank), result = self.rows.shape, np.empty(len(entering))
        if self.well_conditioned:
            before = self._gram + self._grams(members[None]) if len(members) else self._gram
            for part in blocks(len(result), rank * (rank + depth * entering.shape[1] // 4)):
                after = before + self._grams(entering[part])
                if leaving.size:
                    after -= self._grams(leaving[part])
                result[part] = self.criterion.losses(after)
            return result
        for part in blocks(len(result), rank * (rank + depth * (len(members) + entering.shape[1]))):
            gone = (members[None, :, None] == leaving[part, None, :]).any(axis=2)
            rows = self._stacked(np.hstack([np.where(gone, size - 1, members), entering[part]]))
            held = np.broadcast_to(self.root, (len(rows), *self.root.shape))
            result[part] = self.criterion.loss_of_rows(np.hstack([held, rows]))
        return result

    def _stacked(self, sites: Ints) -> Floats:
        _, depth, rank = self.rows.shape
        return self.rows[sites].reshape(len(sites), sites.shape[1] * depth, rank)

    def _grams(self, sites: Ints) -> Floats:
        """Return the information of each row of `sites`, (some, rank, rank)."""
        (size, depth, rank), (count, width) = self.rows.shape, sites.shape
        if count < size or size > 8 * width * depth:
            rows = self._stacked(sites)
            return rows.mT @ rows
        # Many small products are slower than one large one.
        marks = np.zeros((count, size))
        marks[np.arange(count)[:, None], sites] = 1
        return (marks @ (self.rows.mT @ self.rows).reshape(size, -1)).reshape(count, rank, rank)


def _padded(team: Team, values: Floats) -> Floats:
    """Join the ranks' `values`, and add zeros for `dummy_site`."""
    return np.concatenate([team.join(values), np.zeros((1, *values.shape[1:]))])
