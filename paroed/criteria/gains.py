"""How a criterion's gain changes when readings are added, from conditional covariances.

Let K be the covariance of the readings, noise included. A layout S gains

    for a trace:         tr(K_SS⁻¹·G_SS), with G = B·Bᵀ and B their covariance with the goal;
    for a determinant:   log det K_SS − log det R_SS, with R what is left of K given the goal.

The search and the proofs are written against these two algebras, and not against a criterion.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GainAlgebra:
    """The form of a gain."""

    name: str


TRACE = GainAlgebra("trace")
DETERMINANT = GainAlgebra("determinant")
