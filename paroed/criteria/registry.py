"""The criteria that a problem can name."""

from collections.abc import KeysView

from paroed import checks
from paroed.criteria.determinant import DOptimality
from paroed.criteria.eigenvalue import EOptimality
from paroed.criteria.kind import CriterionKind
from paroed.criteria.largest_variance import GOptimality
from paroed.criteria.trace import AOptimality
from paroed.errors import InputError

_BUILT_IN = (AOptimality(), DOptimality(), EOptimality(), GOptimality())

_kinds: dict[str, CriterionKind] = {kind.name: kind for kind in _BUILT_IN}

CRITERIA: KeysView[str] = _kinds.keys()
"""The names of the criteria. This is a live view, so it includes those registered later."""


def criterion_kind(name: str) -> CriterionKind:
    """Return the criterion of this `name`, or raise an `InputError` that lists the known ones."""
    checks.one_of("design.criterion", name, CRITERIA)
    return _kinds[name]


def register_criterion(kind: CriterionKind) -> None:
    """Let problems name a criterion of your own, as `Problem(..., criterion=kind.name)`.

    Problems and results store only the name, so every process that solves or loads them must
    register the criterion first. Registering a name again replaces the earlier criterion.

    Args:
        kind: An instance of a subclass of `CriterionKind`.

    Raises:
        InputError: If `kind` lacks a `name` or a `measure`, if its name is built in, or if its
            name differs from a registered one only in letter case.
    """
    if not isinstance(kind, CriterionKind):
        raise InputError(
            f"register_criterion takes an instance of a subclass of CriterionKind, not {kind!r:.60}"
        )
    for attribute in ("name", "measure"):
        text = getattr(kind, attribute, None)
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"{type(kind).__name__}.{attribute} must be some text, not {text!r}")
    for known in _kinds.values():
        # Problem files take the name in any letter case.
        same = known.name.casefold() == kind.name.casefold()
        if same and (known in _BUILT_IN or known.name != kind.name):
            raise InputError(f"there is a criterion {known.name} already; choose another name")
    _kinds[kind.name] = kind
