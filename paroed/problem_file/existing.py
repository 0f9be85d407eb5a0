"""Reads `design.existing`, which is a list of sites or, for kriging, a table of points."""

import os
from typing import Any

from paroed.geometry import sphere
from paroed.models.base import Model
from paroed.models.covariates import with_numbers
from paroed.models.survey import NOISE_COLUMN
from paroed.names import folded
from paroed.problem.existing import KEY
from paroed.problem_file.inputs import Inputs
from paroed.readers import data as readers
from paroed.readers.source import Source
from paroed.readers.table import InputTable
from paroed.values import is_file


def existing_sensors(inputs: Inputs, model: Model) -> Any:
    """Return what `Problem.existing` takes. A table with coordinates gives points. Collective."""
    value, sites = inputs.value(KEY), model.sites
    in_place = not is_file(value) or (isinstance(value, str) and not os.path.isabs(value))
    if in_place or sites is None or not inputs.kind.model.reads_anywhere:
        return inputs.sites(KEY, value)
    source = Source.of(KEY, value)
    opened = readers.open_source(inputs.team, source, [*sites.names, NOISE_COLUMN])
    if not isinstance(opened, InputTable):
        if len(opened.values.shape) == 1:
            return inputs.sites(KEY, value)
        return readers.read_points(opened, source)
    columns: Any = [opened.find(name) for name in sites.names]
    if None in columns:
        columns = None if opened.geometry else sphere.named_axes(opened.names)
    others = [NOISE_COLUMN, *model.covariates]
    if columns is None and not opened.geometry:
        # It is a list of sites if it has too few columns for coordinates beside any name.
        listing = any(folded(name) in ("site", "station", "name") for name in opened.names)
        if len(opened.names) < sites.dimension + listing or len(opened.names) == 1:
            return inputs.sites(KEY, value)
    points = readers.read_points(opened, source, columns, others)
    if points.sites is None or (
        points.sites.dimension != sites.dimension and points.row_names is not None
    ):
        return inputs.sites(KEY, value)
    return with_numbers(points, opened, model.covariates)
