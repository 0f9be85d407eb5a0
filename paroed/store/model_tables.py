"""Converts a model that was built in Python to tables of a problem file, by its kind's keys."""

from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.geometry import Points
from paroed.models.base import Model, ModelLike, as_model
from paroed.models.covariates import with_columns
from paroed.models.kinds import KINDS, ModelKind, kind_of
from paroed.models.sites import with_names
from paroed.problem_file.functions import name_of
from paroed.problem_file.schema import check_plain
from paroed.problem_file.settings import plain_data
from paroed.store.problem_files import ProblemFiles, part_of

FALLBACK_KIND = "matrix"
"""The kind under which the sites and the field of an unregistered model are saved."""


class _Unsaved(Exception):
    """Raised for a value that cannot be written to a file. The message becomes `model.unsaved`."""


def model_tables(
    model: ModelLike, files: ProblemFiles, unsaved: str | None = None
) -> dict[str, dict[str, Any]]:
    """Return the model's own keys, by table, and write its arrays. Collective.

    `unsaved` is the reason, if there is one, why another part of the problem cannot be saved.
    """
    if (kind := kind_of(model)) is None:
        return {"model": {"kind": FALLBACK_KIND, "unsaved": _python_object(model)}}
    tables: dict[str, dict[str, Any]] = {"model": {"kind": kind.name}}
    if unsaved or _overrides(type(model), kind.model):
        tables["model"]["unsaved"] = unsaved or _python_object(model)
    for key in kind.keys:
        table, _, name = key.partition(".")
        if kind.keys[key].names and "unsaved" in tables["model"]:
            continue
        try:
            if (value := _stored_value(model, kind, key, files)) is not None:
                tables.setdefault(table, {})[name] = value
        except _Unsaved as reason:
            tables["model"].setdefault("unsaved", str(reason))
    if "unsaved" in tables["model"]:  # It takes the place of every file and function.
        for key in (key for key, spec in kind.keys.items() if spec.names):
            tables["model"].pop(key.removeprefix("model."), None)
    if kind.chebyshev and (options := _attribute(model, "chebyshev")) is not None:
        tables["chebyshev"] = vars(options) | ({"tolerance": None} if options.fixed else {})
    return tables


def place_tables(given: ModelLike, files: ProblemFiles) -> dict[str, Any]:
    """Return the tables `sites` and `field`, where the model's kind has them. Collective."""
    model, kind = as_model(given), kind_of(given) or KINDS[FALLBACK_KIND]
    sides = {}
    if kind.sites is not None:
        sides["sites"] = model.sites, model.labels
    if kind.field is not None and not (model.reads_field and model.field is model.sites):
        names = None if model.unknown_names is None else np.array(model.unknown_names)
        columns = model.field.columns if isinstance(model.field, Points) else {}
        sides["field"] = model.field, with_names(columns, names)
    if model.covariates:  # A grid is written without its columns.
        sides = {
            side: (with_columns(points, labels) if points and labels else points, labels)
            for side, (points, labels) in sides.items()
        }
    tables = {side: files.points(side, *content) for side, content in sides.items()}
    on_earth = any(points is not None and points.geographic for points, _ in sides.values())
    for side, (points, _) in sides.items():
        said = isinstance(points, Points) and points.geographic is not None
        if points is not None and (said or on_earth):
            tables[side]["coordinates"] = "geographic" if points.geographic else "plane"
    if isinstance(model.field, Points) and model.field.volumes is not None:
        volumes = files.array("volumes", model.field.volumes)
        tables["field"] = (tables.get("field") or {}) | {"volumes": volumes}
    return tables


def _overrides(subclass: type, base: type) -> bool:
    """Tell whether a subclass replaces some of the code of `base`, which a file would not run."""
    return any(
        hasattr(base, name) or name in vars(Model)
        for between in subclass.__mro__[: subclass.__mro__.index(base)]
        for name, member in vars(between).items()
        if not name.startswith("__") and (callable(member) or isinstance(member, property))
    )


def _stored_value(model: ModelLike, kind: ModelKind, key: str, files: ProblemFiles) -> Any:
    """Return the value of one key as a file has it, or None to leave the key out."""
    spec, value = kind.keys[key], _attribute(model, kind.argument(key))
    if value is None:
        if spec.required:
            raise _Unsaved(_python_object(model))
        if spec.default is not None or kind.python_default(key) is not None:
            raise _Unsaved(f"{key} was None, which a file cannot say")
        return None
    if spec.names == "function":
        return _function_name(key, value)
    if spec.content == "survey":
        return files.survey(value)
    if spec.names == "file":
        if hasattr(value, "matvec"):
            raise _Unsaved(_python_object(value))
        variables = as_model(model).variables if spec.content == "snapshots" else ()
        return files.array(part_of(key), value, variables)
    plain = _plain_value(key, value)
    if spec.default is None and plain == plain_data(kind.python_default(key)):
        return None
    try:
        spec.check(key, plain)
    except InputError as error:
        raise _Unsaved(str(error)) from None
    return plain


def _attribute(model: ModelLike, name: str) -> Any:
    try:
        return getattr(model, name)
    except AttributeError:
        raise InputError(
            f"{type(model).__name__} cannot be saved: it must keep its argument `{name}` as an "
            "attribute of that name"
        ) from None


def _function_name(key: str, function: Any) -> str:
    name = function if isinstance(function, str) else name_of(function)
    if name is None:
        raise _Unsaved(
            f"{key} was a function that cannot be imported; put it in a file, and replace "
            f'model.unsaved with {key.removeprefix("model.")} = "file.py:name"'
        )
    return name


def _plain_value(key: str, value: Any) -> Any:
    plain = plain_data(value)
    try:
        if isinstance(plain, dict):
            # An array in a table would come back as a list, which its user may not accept.
            arrays = {name: entry for name, entry in value.items() if getattr(entry, "shape", ())}
            check_plain(key, arrays, 1)
        check_plain(key, plain, 1)
    except InputError as error:
        raise _Unsaved(f"{key} cannot be written as TOML: {error}") from None
    return plain


def _python_object(value: Any) -> str:
    """Return the reason, for `model.unsaved`, that `value` cannot be saved."""
    return f"it was a Python object ({type(value).__name__})"
