"""A survey: samples that a kriging model is fitted to, and that count as existing sensors."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import Geometry
from paroed.labelled import Labelled
from paroed.models.covariates import covariate_values
from paroed.models.sites import geometry_of, in_axes_of
from paroed.readers.objects import source_of

if TYPE_CHECKING:
    from pandas import DataFrame

KEY = "model.survey"

NOISE_COLUMN = "noise"
"""The column that gives each point a noise variance of its own."""


@dataclass(frozen=True, eq=False)
class Survey:
    """One measured value at each of some points, which may lie anywhere.

    Attributes:
        points: A DataFrame or a file with a row for each sample: its coordinates, named as the
            sites' are, any covariates, and optionally its noise variance in a column `noise`. It
            may also be `Points` or coordinates, (points, d). A model stores it as `Points`.
        value: The name or index of the measured column, if the table has several. It may also be
            the values themselves, (points,). A sample whose value is NaN is left out.
    """

    points: "DataFrame | str | os.PathLike[str] | Geometry | ArrayLike"
    value: str | int | ArrayLike | None = None


def validate_survey(given: Any, sites: Geometry, covariates: Sequence[str]) -> Survey:
    """Return a survey as `Points` in the axes of the `sites`, and an array of finite values."""
    survey = given if isinstance(given, Survey) else Survey(given)
    table: Any = survey.points
    value: Any = survey.value
    if value is None or isinstance(value, str | int):
        if not isinstance(table, Labelled):
            from paroed.readers.survey import read_survey

            if isinstance(table, Geometry | np.ndarray | list | tuple):
                raise InputError(f"{KEY} needs values: give paroed.Survey(points, values)")
            source = source_of(KEY, table, "survey", {"value": value})
            table = read_survey(source, sites.names, [*covariates, NOISE_COLUMN])
        value = table.values
    points = in_axes_of(geometry_of(table, KEY), sites, KEY)
    values = checks.real(KEY, checks.array(KEY, value, [1])[:])
    if len(values) != points.count:
        raise InputError(f"{KEY} has {points.count} points, but {len(values)} values")
    if not (kept := ~np.isnan(values)).any():
        raise InputError(f"{KEY} has no values")
    checks.finite(KEY, np.where(kept, values, 0))
    columns = {title: cells[kept] for title, cells in points.columns.items()}
    points = replace(points, coordinates=points.at(np.flatnonzero(kept)), columns=columns)
    covariate_values(covariates, points, columns, range(points.count), KEY)
    return Survey(points, values[kept])
