"""What the package knows of a criterion: one `CriterionKind` for each name that users can give.

A kind builds its criterion by asking the problem's goal for the part of the posterior covariance
that it needs: `GoalOnRows` in one form, and `GoalOnCovariances` in the other.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Protocol, TypeVar

from paroed.arrays import Floats
from paroed.criteria.base import Criterion
from paroed.criteria.gains import GainAlgebra
from paroed.errors import InputError
from paroed.parallel import Team

Terms = TypeVar("Terms", covariant=True)


class GoalOnRows(Protocol):
    """The quantities that are judged, whose posterior covariance is S = C + B M⁻¹ Bᵀ.

    M is the precision of the whitened unknowns, (rank, rank), and C is the part that no site can
    reduce. Every method is collective, and a criterion calls one of them once.

    Attributes:
        team: The ranks. `team.on_root` gives all of them the same result of a decomposition.
        prior: Whether every direction has a prior. Pass it to the `Criterion`.
        weak: Whether the data are weak beside the prior. Pass it too; see `Criterion`.
        whole: Whether the quantities are all the unknowns.
        strengths: The diagonal information with a sensor at every allowed site, (rank,).
    """

    team: Team
    prior: bool
    weak: bool
    whole: bool
    strengths: Floats

    def trace(self) -> tuple[Floats, float]:
        """Return a B, (at most rank, rank), and the number c such that tr S = c + tr(B M⁻¹ Bᵀ)."""

    def variances(self) -> tuple[Floats, Floats]:
        """Return B, (quantities, rank), and the diagonal of C, (quantities,)."""

    def matrix(self) -> tuple[Floats, Floats]:
        """Return B, (quantities, rank), and C, (quantities, quantities)."""

    def matrix_root(self) -> tuple[Floats, Floats]:
        """Return B, (quantities, rank), and a matrix R, (any, quantities), with C = Rᵀ R."""

    def spectrum(self, refusal: str) -> tuple[Floats, Floats]:
        """Return a B and a C that give S its nonzero eigenvalues, in as few rows as possible.

        If it is plain beforehand that no site can lower the largest, raise the `refusal`.
        """

    def prior_log_determinant(self) -> float:
        """Return log det S + log det M, which is a constant if the goal is `whole`."""


class GoalOnCovariances(Protocol[Terms]):
    """The quantities that are judged, as part of a Gaussian process with the readings.

    Each method returns the terms that one `GainAlgebra` needs, and is collective.
    """

    def trace(self) -> Terms:
        """Return the terms of the weighted sum of the posterior variances."""

    def determinant(self) -> Terms:
        """Return the terms of the log-determinant of the posterior covariance."""


class CriterionKind(ABC):
    """A design criterion: a convex function of the goal's posterior covariance that grows with it.

    A subclass sets `name` and `measure` and writes `on_rows`. The defaults of the rest are safe
    for any smooth criterion that is proportional to the covariance.

    Attributes:
        name: What `Problem.criterion` and `design.criterion` call it.
        measure: The objective in a sentence, such as "total variance".
        logarithmic: Whether the objective is a log-determinant, so that it may be negative and
            gains are in nats. Otherwise it is a variance: it is never negative, doubles when the
            covariance does, and has gaps and ties that are relative to it.
        additive: Whether it is the sum of the variances. Then `goal.weights` applies, and it is
            the expected squared error that cross-validation measures.
        allows_target: Whether `design.target`, a share of the prior's objective, applies.
        smooth: Whether it has a gradient everywhere, as `solver.method = "sqp"` needs.
        needs_matrix: Whether it depends on the covariances between the quantities, which limits
            their number, and not only on their variances.
        allows_truncation: Whether dropping weakly observed directions changes the objective on a
            whole field by at most their information, times the prior's variance for a variance.
        algebra: The closed form of its gains. With one, it also writes `on_covariances`; without,
            it is solved on rows, through the relaxation.
        minimax: Whether it is the largest of the variances. Then it needs no algebra to be solved
            on covariances, and its `Criterion` has the attributes `goal` and `remainder`.
        spectral: Whether it is the largest eigenvalue. Then a few sensors on a large field are
            chosen on covariances, although it has no covariance form in general.
        stored: The attributes of its `Criterion`, arrays or None, that `restore` needs. Their
            names are part of a stored format. With none, a cached scenario is whitened again.
    """

    name: str
    measure: str
    logarithmic = False
    additive = False
    allows_target = False
    smooth = True
    needs_matrix = True
    allows_truncation = False
    algebra: GainAlgebra | None = None
    minimax = False
    spectral = False
    stored: tuple[str, ...] = ()

    @property
    def full_measure(self) -> str:
        """The `measure`, where a sentence first defines it."""
        return self.measure

    @property
    def has_covariance_form(self) -> bool:
        """Whether it can be solved on covariances, without the relaxation."""
        return self.algebra is not None or self.minimax

    def objective_at_error(self, error: float, weight: float) -> float | None:
        """Return the objective at a standard `error`; None if it stands for no such error.

        A sum of variances, whose quantities have that total `weight`, stands for their root mean
        square. A largest variance stands for the largest standard error.
        """
        if not (self.additive or self.minimax):
            return None
        return error**2 * (weight if self.additive else 1.0)

    def standard_error(self, objective: float, weight: float) -> float | None:
        """Undo `objective_at_error`. The result is in the units of the quantities."""
        unit = self.objective_at_error(1.0, weight)
        return None if unit is None else float(max(objective, 0.0) / unit) ** 0.5

    @abstractmethod
    def on_rows(self, goal: GoalOnRows) -> Criterion:
        """Return the criterion as a function of the information matrix. Collective."""

    def on_covariances(self, goal: GoalOnCovariances[Terms]) -> Terms:
        """Return the terms that the `algebra` needs. Collective."""
        raise InputError(f"criterion {self.name} cannot be computed from covariances alone")

    def gradient_root(self, spread: Floats, remainder: Floats) -> Floats:
        """Return Yᵀ·`spread`, where Y·Yᵀ is the gradient at S = `remainder` + `spread`·`spread`ᵀ.

        Only the warning about round-off uses it, so its scale is free and an estimate will do.
        """
        return spread

    def restore(self, arrays: Mapping[str, Floats], *, prior: bool, weak: bool) -> Criterion:
        """Rebuild a criterion, but for its offset, from those of its `stored` that were arrays."""
        raise NotImplementedError(f"criterion {self.name} is not stored")
