"""Puts each part of a problem into the order of the model's sites and unknowns.

An input with names is joined to the model by name, like a join of two tables. An input without
names is taken in the order given, with a note if that order is in doubt.
"""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from paroed import checks, names
from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.geometry import Geometry
from paroed.labelled import Labelled
from paroed.models.base import Model, ModelLike, as_model
from paroed.models.site_rows import selected_columns, selected_rows
from paroed.models.sites import in_order
from paroed.names import Axis, order_of, site_axis, unknown_axis
from paroed.notes import note
from paroed.problem.kernels import is_gstools
from paroed.problem.parts import (
    Covariance,
    Goal,
    NoiseKernel,
    Precision,
    PriorKernel,
    Region,
    SiteCovariance,
)
from paroed.readers.objects import labelled

TITLES = {
    "noise.variance": ("variance", "noise", "noise_variance"),
    "noise.standard_deviation": ("standard_deviation", "sd", "std", "sigma"),
    "prior.standard_deviation": ("standard_deviation", "sd", "std", "sigma"),
    "design.costs": ("cost", "costs"),
    "design.max_per_site": ("max_per_site", "max", "repeats"),
    "prior.variance": ("variance", "prior", "prior_variance"),
    "goal.weights": ("weight", "weights"),
    "field.volumes": ("volume", "volumes", "area", "areas"),
}
"""The keys that have one value for each site or unknown, and the titles of their column."""

MAX_COMPARED_SITES = 1024
"""How many evenly spread sites are compared to decide if two models have the same positions."""


class Numbers(list[int]):
    """Site numbers that have been resolved already.

    A problem that is built from another's parts must not mistake them for names such as "12".
    """


_Numbers = Numbers  # Its name in the pickles of release 2.


def join_parts(model: ModelLike, noise: Any, prior: Any, goal: Goal | None) -> dict[str, Any]:
    """Return the model, noise, prior and goal by name, checked and in the model's order."""
    if is_gstools(prior):
        prior = PriorKernel(prior)
    if isinstance(prior, Covariance | Precision):
        key = f"prior.{type(prior).__name__.lower()}"
        matrix = labelled(key, prior.matrix, "dense")
        known = matrix.row_names if matrix.column_names is None else matrix.column_names
        if known is not None and isinstance(model, Model):
            model = model.with_prior_names(known)
        if matrix.row_names is None and matrix.column_names is None:
            note_order(key, model, "unknowns")
        # A covariance may list extra unknowns, because its submatrix is the covariance of the
        # rest. That is not true of a precision.
        spare = isinstance(prior, Covariance)
        prior = _with_matrix(prior, _join_symmetric(matrix, unknown_axis(model), "unknowns", spare))
    if isinstance(model, Model):  # A model of any other class is kept as it was given.
        model = model.with_prior(prior)
    if checks.is_number(prior):
        checks.variance("prior.variance", prior)
    elif not isinstance(prior, Covariance | Precision | PriorKernel | None):
        prior = _join_vector("prior.variance", prior, model, "unknowns")
    if not isinstance(goal, Goal | None):
        raise InputError(f"goal must be a Goal, not {type(goal).__name__}")
    goal = goal and _join_goal(goal, model)
    return {"model": model, "noise": _join_noise(noise, model), "prior": prior, "goal": goal}


def by_site(key: str, values: Any, model: ModelLike) -> Any:
    """Return one value for each site, in the model's order. A lazy array stays unread."""
    return checks.per_site(key, _join_vector(key, values, model, "sites"), model.site_count)


def limits_of(key: str, given: Any, model: ModelLike) -> int | Ints:
    """Return a whole number of 1 or more for all sites, or one for each."""
    if not isinstance(given, Mapping | os.PathLike | Labelled) and not np.shape(given):
        return checks.whole(key, given)
    values = checks.real(key, by_site(key, given, model)[:])
    whole = np.isfinite(values) & (values >= 1) & (values == np.floor(values))
    if len(bad := np.flatnonzero(~whole)):
        advice = "; design.forbidden bars a site" if values[bad[0]] == 0 else ""
        raise InputError(
            f"{key} of {site_title(model, int(bad[0]))} must be a whole number, 1 or more, not "
            f"{values[bad[0]]:g}{advice}"
        )
    return np.minimum(values, 2**53).astype(np.int64)


def sites_of(key: str, given: Any, model: ModelLike) -> Any:
    """Return the numbers of some sites: a list, unless they came as an array or a range."""
    if hasattr(given, "columns") or isinstance(given, os.PathLike):
        given = labelled(key, given, "sites")
    numbers = names.site_numbers(model, given, key)
    typed = type(given) in (list, tuple, range) and len(given) and checks.is_number(given[0])
    if typed and numbers[0] == given[0]:
        note_order(key, model, "sites")
        names.note_lookalikes(site_axis(model), numbers, key, "put them in quotes")
    return numbers if isinstance(given, np.ndarray | range) else Numbers(numbers.tolist())


def region_of(number: int, region: Region, model: ModelLike) -> Region:
    """Return a region whose sites, if it lists any, are numbers."""
    if region.sites is None:
        return region
    return replace(region, sites=sites_of(f"design.regions[{number}].sites", region.sites, model))


def note_order(key: str, model: ModelLike, what: str) -> None:
    """Note the order in which an input without names was taken, if that is ambiguous.

    It is ambiguous where the user's tables list the same sites or unknowns in different orders.
    """
    model = as_model(model)
    if table := model.reordered.get(what, model.reordered.get("sites")):
        note(
            f"{key} has no names, so it was taken in the order of {model.name}, "
            f"though {table} has the {what} in another; give it names to be sure"
        )


def without_order_notes(model: ModelLike) -> ModelLike:
    """Return a model on which `note_order` is silent, because its inputs are already joined."""
    if any(as_model(model).reordered.values()):
        checks.settle(model := copy.copy(model), reordered={})
    return model


def site_title(model: ModelLike, number: int) -> str:
    """Name a site in a message."""
    known = names.site_names(model)
    return f"site {number}" if known is None else f"site {number} ({known[number]})"


def depends_on_unknown_order(prior: Any, goal: Goal | None) -> bool:
    """Return whether the prior or the goal has a value for each unknown."""
    listed = goal is not None and not (
        goal.matrix is None and goal.mass is None and isinstance(goal.weights, str | None)
    )
    return listed or not (checks.is_number(prior) or isinstance(prior, PriorKernel | None))


def align_model(model: ModelLike, base: ModelLike, same_unknowns: bool) -> ModelLike:
    """Return a scenario's `model` with its sites in the order of `base`.

    With `same_unknowns`, its unknowns are put into the order of `base` too.
    """
    if model.site_count not in (0, base.site_count):  # kriging may not know its size yet
        raise InputError(
            f"the model has different sites: {model.site_count:,}, not {base.site_count:,}"
        )
    sites = order_of(site_axis(model), site_axis(base))
    unknowns = None
    if same_unknowns:
        unknowns = order_of(unknown_axis(model), unknown_axis(base), "unknowns")
    if sites is not None or unknowns is not None:
        model = as_model(model).in_order(sites, unknowns)
    if model.sites is None and base.sites is not None and isinstance(model, Model):
        model = model.with_sites_of(base)
    if not _same_places(model.sites, base.sites):
        raise InputError("the model has different sites: their positions are not the same")
    return without_order_notes(model)


def _same_places(ours: Geometry | None, theirs: Geometry | None) -> bool:
    """Return whether two sets of sites have the same positions, judging by a sample of them."""
    if ours is None or theirs is None or ours == theirs:
        return True
    some = np.unique(np.linspace(0, ours.count - 1, MAX_COMPARED_SITES).astype(int))
    first, second = ours.at(some), theirs.at(some)
    slack = 1e-7 * np.abs(first).max(axis=0)  # one file may be in single precision
    return first.shape == second.shape and bool((np.abs(first - second) <= slack).all())


def _join_noise(noise: Any, model: ModelLike) -> Any:
    if checks.is_number(noise):
        checks.positive("noise.variance", noise)
    elif isinstance(noise, SiteCovariance):
        key, count = "noise.site_covariance", model.site_count
        table = labelled(key, noise.matrix, "dense")
        if table.row_names is None and table.column_names is None:
            note_order(key, model, "sites")
        matrix = _join_symmetric(table, site_axis(model), "sites", True)
        if tuple(matrix.shape) != (count, count):
            raise InputError(f"{key} has shape {matrix.shape}, but there are {count} sites")
        return _with_matrix(noise, matrix)
    elif isinstance(noise, Covariance):
        variables = as_model(model).variables
        readings = Axis("the snapshots", len(variables), variables or None)
        matrix = labelled("noise.covariance", noise.matrix, "dense")
        return _with_matrix(noise, _join_symmetric(matrix, readings, "readings", True))
    elif not isinstance(noise, NoiseKernel | None):
        return by_site("noise.variance", noise, model)
    return noise


def _join_goal(goal: Goal, model: ModelLike) -> Goal:
    unknowns = unknown_axis(model)
    if goal.mass is not None:
        table = labelled("goal.mass", goal.mass, "dense")
        if table.row_names is None and table.column_names is None:
            note_order("goal.mass", model, "unknowns")
        return replace(goal, mass=_join_symmetric(table, unknowns, "unknowns", False))
    if not isinstance(goal.weights, str | None):
        depth = len(as_model(model).variables) or 1
        if (
            depth > 1
            and _labelled_values("goal.weights", goal.weights).values.shape[0] != unknowns.count
        ):
            weights = by_site("goal.weights", goal.weights, model)  # for all variables of a site
            return replace(goal, weights=np.repeat(weights[:], depth))
        return replace(goal, weights=_join_vector("goal.weights", goal.weights, model, "unknowns"))
    if goal.matrix is None:
        return goal
    matrix: Any = goal.matrix
    if isinstance(matrix, Mapping) or np.ndim(getattr(matrix, "values", matrix)) == 1:
        return replace(
            goal, matrix=_join_vector("goal.matrix", goal.matrix, model, "unknowns", False)
        )
    table = labelled("goal.matrix", goal.matrix, "dense")
    matrix = checks.array("goal.matrix", table.values, [1, 2])
    down, across = (
        _shares_names(one, *unknowns.columns) for one in (table.row_names, table.column_names)
    )
    if down and not across and matrix.shape[-1] != unknowns.count:
        # Each goal is written down a column, beside the unknowns' names.
        table, matrix = replace(table, column_names=table.row_names), np.asarray(matrix[:]).T
    if table.column_names is None:
        note_order("goal.matrix", model, "unknowns")
    order = order_of(Axis(table.name, matrix.shape[-1], table.column_names), unknowns, "unknowns")
    return replace(
        goal, matrix=_in_memory(matrix if order is None else selected_columns(matrix, order))
    )


def _join_vector(key: str, given: Any, model: ModelLike, what: str, spare: bool = True) -> Any:
    """Return a value for each of the model's "sites" or "unknowns" (`what`), in its order.

    With `spare`, the input may have further names, which are ignored.
    """
    ours, data = (
        site_axis(model) if what == "sites" else unknown_axis(model),
        _labelled_values(key, given),
    )
    values = checks.array(key, data.values, [1])
    theirs = Axis(data.name, values.shape[0], data.row_names, data.labels)
    if isinstance(given, Mapping) and not _shares_names(theirs.names, *ours.columns):
        ours = replace(ours, names=np.arange(ours.count or theirs.count), labels={})
        if not _shares_names(theirs.names, ours.names):
            raise InputError(
                f"{key} names {names.listed(list(given), 3, repr)}, but the {what} have no such "
                "names; name them alike, or give a list"
            )
        if missing := set(range(ours.count)).difference(map(_key_number, given)):
            raise InputError(f"{key} has no value for number {min(missing)} of the {what}")
    order = order_of(theirs, ours, what, spare=spare)
    if order is None and what == "unknowns" and ours.count not in (0, theirs.count):
        raise InputError(f"{key} has {theirs.count} values, but there are {ours.count} unknowns")
    if not theirs.columns:
        note_order(key, model, what)
    return values if order is None else in_order(values, order)


def _labelled_values(key: str, given: Any) -> Labelled:
    """Convert a vector, or the column of a table that suits `key`, to values with their names."""
    shape = list(getattr(given, "shape", ()))
    titles = [title for title in getattr(given, "columns", ()) if title in TITLES.get(key, ())]
    if len(titles) == 1:
        return labelled(key, given, "values", column=titles[0])
    if len(shape) == 2 and shape[0] == shape[1] > 1 and key.endswith(".variance"):
        kinds = "Precision" if key == "prior.variance" else "SiteCovariance"
        raise InputError(f"{key} is a square matrix; give it as Covariance(...) or {kinds}(...)")
    if isinstance(given, str) or checks.is_number(given):
        raise InputError(f"{key} must be a list of values, not {given!r}")
    return labelled(key, given, "values")


def _key_number(key: Any) -> int:
    """Return a mapping's key as a number, or −1 if it is not one."""
    return int(key) if str(key).isdecimal() else -1


def _join_symmetric(table: Labelled, ours: Axis, what: str, spare: bool) -> Any:
    """Return a symmetric matrix with both axes in the order of `ours`.

    If its rows and its columns have no names in common, the names that match `ours` are used for
    both. With `spare`, the matrix may have further names, which are ignored.
    """
    matrix = checks.array(table.name, table.values, [2])
    down, across = table.row_names, table.column_names
    if matrix.shape[0] != matrix.shape[1] and (down is None or across is None):
        return _in_memory(matrix)  # its shape is refused where it is used
    if down is None or across is None or not _shares_names(down, across):
        down = across = down if across is None or _shares_names(down, *ours.columns) else across
    columns = order_of(Axis(table.name, matrix.shape[1], across), ours, what, spare=spare)
    rows = columns
    if down is not across:
        header = across if columns is None else in_order(across, columns)
        wanted = Axis(f"the header of {table.name}", header.shape[0], header)
        theirs = Axis(table.name, matrix.shape[0], down)
        rows = order_of(theirs, wanted, what, spare=spare, quiet=columns is not None)
        if rows is not None and not ours.columns and ours.count:
            note(f"{table.name} has its rows in another order; that of its columns was used")
    matrix = matrix if columns is None else selected_columns(matrix, columns)
    return _in_memory(matrix if rows is None else selected_rows(matrix, rows))


def _shares_names(first: Any, *others: Any) -> bool:
    """Return whether the names `first` have any name in common with one of `others`."""
    known = set() if first is None else set(map(names.loose, names.spelled(first[:])))
    return any(known.intersection(map(names.loose, names.spelled(one[:]))) for one in others)


def _in_memory(matrix: Any) -> Any:
    """Read a lazy array. Arrays, sparse matrices and operators are returned as they are."""
    plain = isinstance(matrix, np.ndarray) or hasattr(matrix, "tocsr") or hasattr(matrix, "matvec")
    return matrix if plain else np.asarray(matrix[:])


def _with_matrix(part: Any, matrix: Any) -> Any:
    """Return a covariance or precision with this `matrix`, copying it only if that differs."""
    return part if matrix is part.matrix else replace(part, matrix=matrix)
