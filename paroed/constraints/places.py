"""Warnings about how the coordinates and areas of a problem were interpreted."""

from typing import Any

import numpy as np

from paroed.geometry import Geometry, Points, Polygons, crs, sphere
from paroed.geometry.systems import differ, system_of
from paroed.models.base import as_model
from paroed.problem import NoiseKernel, PriorKernel, Problem


def plane_warnings(problem: Problem) -> list[str]:
    """Warn if longitude and latitude are treated as planar coordinates where distances matter."""
    model, goal = problem.model, problem.goal
    on_field = {
        "the kernel": as_model(model).uses_distances,
        "prior.kernel": isinstance(problem.prior, PriorKernel),
        "goal.box": goal is not None and goal.box is not None,
        "goal.within": goal is not None and goal.within is not None,
        "goal.weights": goal is not None and isinstance(goal.weights, str),
    }
    on_sites = {
        "design.min_spacing": problem.min_spacing > 0,
        "design.within": problem.within is not None,
        "design.regions": any(region.sites is None for region in problem.regions),
        "noise.kernel": isinstance(problem.noise, NoiseKernel),
        "the kernel": on_field["the kernel"],
    }
    sides = [("sites", model.sites, on_sites | on_field)]
    if model.field is not model.sites:
        sides = [("sites", model.sites, on_sites), ("field", model.field, on_field)]
    found = [
        (side, points.names, [key for key, used in uses.items() if used])
        for side, points, uses in sides
        if isinstance(points, Points) and points.geographic is None
        if sphere.named_axes(points.names)
    ]
    return [
        f"the columns {' and '.join(names)} of the {side} are taken as a plane, in degrees, for "
        f'{", ".join(keys)}; set {side}.coordinates = "geographic" for km on a round Earth, '
        'or "plane" to keep this'
        for side, names, keys in found
        if keys
    ]


def polygon_warnings(problem: Problem) -> list[str]:
    """Warn of polygon vertices and coordinate reference systems that may have been misread."""
    sites, field = problem.model.sites, problem.model.field
    areas = [("design.within", problem.within, sites)]
    areas += [("goal.within", problem.goal and problem.goal.within, field)]
    areas += [
        (f"design.regions[{number}].polygon", region.polygon, sites)
        for number, region in enumerate(problem.regions)
    ]
    mismatches = []
    if sites is not None and field is not None and differ(sites, field):
        titles = [crs.title(str(system_of(points))) for points in (sites, field)]
        mismatches = ["the sites are in {} but the field is in {}; put both in one".format(*titles)]
    elif (
        isinstance(sites, Points) and isinstance(field, Points) and _axes_are_permuted(sites, field)
    ):
        ours, theirs = (", ".join(points.names) for points in (sites, field))
        mismatches = [
            f"the sites' axes are {ours} but the field's are {theirs}, and they were paired in "
            "that order; list field.columns in the order of the sites'"
        ]
    return mismatches + [
        f"{name} {doubt}"
        for name, area, points in areas
        if area is not None and points is not None
        for doubt in (
            *area.on(points).doubts(bool(points.geographic)),
            *_unknown_system_warnings(area, points),
        )
    ]


def _axes_are_permuted(sites: Points, field: Points) -> bool:
    """Tell whether the sites and the field have the same axes in a different order."""
    return sites.roles != field.roles and sorted(sites.roles) == sorted(field.roles)


def _unknown_system_warnings(area: Polygons, points: Geometry) -> list[str]:
    """Warn if an area has a projected coordinate system and the points' system is unknown."""
    if area.crs is None or system_of(points) or crs.is_geographic(area.crs):
        return []
    return [
        f"is in {crs.title(area.crs)}, which must be the sites' system too; if theirs is another, "
        "give it as the reading option crs"
    ]


def describe_area(name: str, area: Any) -> str:
    """Describe a box or `Polygons` for a message."""
    if isinstance(area, Polygons):
        return f"{name}, which spans {area.box.tolist()},"
    return f"{name} = {np.array(area).tolist()}"
