"""The description of a criterion: one `CriterionKind` for each name that users can give.

A kind builds its criterion by asking the problem's goal for the part of the posterior covariance
that it needs. The goal is a `GoalOnRows` for a problem in the form of low-rank rows, and a
`GoalOnCovariances` for a problem in the form of covariances of the readings.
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
    """The quantities of interest, whose posterior covariance is S = C + B M⁻¹ Bᵀ.

    M is the posterior precision of the whitened unknowns, (rank, rank), and C is the part of S that
    no site can reduce. Every method is collective. A criterion calls exactly one of them, once.

    Attributes:
        team: The MPI ranks. `team.on_root` gives all of them the same result of a decomposition.
        prior: Whether every direction has a prior. Pass it to the `Criterion`.
        weak: Whether the data carry little information compared with the prior. Pass it to the
            `Criterion`.
        whole: Whether the quantities are all the unknowns.
        strengths: The diagonal of the information with a sensor at every allowed site, (rank,).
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

        If it is known in advance that no site can lower the largest eigenvalue, raise an
        `InputError` with the message `refusal`.
        """

    def prior_log_determinant(self) -> float:
        """Return log det S + log det M, which is a constant if the goal is `whole`."""


class GoalOnCovariances(Protocol[Terms]):
    """The quantities of interest, modelled jointly with the readings as a Gaussian process.

    Each method returns the terms that one `GainAlgebra` needs, and is collective.
    """

    def trace(self) -> Terms:
        """Return the terms of the weighted sum of the posterior variances."""

    def determinant(self) -> Terms:
        """Return the terms of the log-determinant of the posterior covariance."""


class CriterionKind(ABC):
    """A design criterion: a convex, increasing function of the goal's posterior covariance.

    A subclass sets `name` and `measure` and implements `on_rows`. Pass an instance to
    `register_criterion` to use it. The defaults of the other attributes are safe for any smooth
    criterion that is proportional to the covariance.

    Attributes:
        name: The value of `Problem.criterion` or `design.criterion` that selects the criterion.
        measure: The objective's name in a sentence, such as "total variance".
        logarithmic: Whether the objective is a log-determinant, so that it may be negative and
            gains are in nats. Otherwise it is a variance: it is never negative, it doubles when the
            covariance doubles, and gaps and ties are measured relative to it.
        additive: Whether the objective is the sum of the variances. Then `goal.weights` applies,
            and the objective is the expected squared error that cross-validation measures.
        allows_target: Whether `design.target`, a fraction of the prior's objective, applies.
        smooth: Whether the objective has a gradient everywhere, as `solver.method = "sqp"` needs.
        needs_matrix: Whether the objective depends on the covariances between the quantities, and
            not only on their variances. This limits the number of quantities.
        allows_truncation: Whether weakly observed directions may be dropped. Dropping them must
            change the objective of a whole field by at most their information, multiplied by the
            prior variance if the objective is a variance.
        algebra: The closed-form update formulas for the gain. A criterion that has them also
            implements `on_covariances`. Without them it is solved on rows, through the relaxation.
        minimax: Whether the objective is the largest of the variances. Then it can be solved on
            covariances without an `algebra`, and its `Criterion` must have the attributes `goal`
            and `remainder`.
        spectral: Whether the objective is the largest eigenvalue. Then a few sensors on a large
            field are chosen on covariances, although there is no covariance form in general.
        stored: The names of the `Criterion`'s attributes, arrays or None, that `restore` needs.
            They are part of a stored format. If there are none, a cached scenario is whitened
            again.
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
        """The objective's full name, for the sentence of a report that first mentions it."""
        return self.measure

    @property
    def has_covariance_form(self) -> bool:
        """Whether the criterion can be solved on covariances, without the relaxation."""
        return self.algebra is not None or self.minimax

    def objective_at_error(self, error: float, weight: float) -> float | None:
        """Return the objective that corresponds to a standard `error`; None if there is none.

        `error` is in the units of the quantities, and `weight` is their number or total weight. A
        sum of variances corresponds to the root mean square of the standard errors, and a largest
        variance to the largest standard error.
        """
        if not (self.additive or self.minimax):
            return None
        return error**2 * (weight if self.additive else 1.0)

    def standard_error(self, objective: float, weight: float) -> float | None:
        """Return the standard error that corresponds to an `objective`; None if there is none.

        This is the inverse of `objective_at_error`. The result is in the units of the quantities,
        and `weight` is their number or total weight.
        """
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

        `spread` is (quantities, size), and the result is (any, size). Only the warning about
        round-off uses the result, so it may be an estimate and may have any scale.
        """
        return spread

    def restore(self, arrays: Mapping[str, Floats], *, prior: bool, weak: bool) -> Criterion:
        """Rebuild a `Criterion` from its stored attributes. The caller restores its offset.

        `arrays` holds those attributes named in `stored` that were not None. `prior` and `weak` are
        the arguments of `Criterion`.
        """
        raise NotImplementedError(f"criterion {self.name} is not stored")
