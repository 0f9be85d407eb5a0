"""Unpacking stored values by the CF conventions: scale, offset and all kinds of missing value."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from paroed.arrays import Bools

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")

Attributes = Mapping[str, Any]


def decoded(box: np.ndarray, attributes: Attributes) -> np.ndarray:
    """Unpack raw values, with NaN in their gaps."""
    import xarray

    packing = {key: np.squeeze(attributes[key])[()] for key in PACKING if key in attributes}
    unpacked = box
    if packing:
        raw = xarray.Variable([f"dim_{at}" for at in range(box.ndim)], box, packing)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multiple fill values")
            unpacked = xarray.decode_cf(xarray.Dataset({"values": raw}))["values"].to_numpy()
    # xarray leaves these two kinds of gap to its callers.
    gaps = out_of_range(unpacked, attributes, box.dtype)
    gaps |= box == attributes.get("unwritten", np.nan)
    return np.where(gaps, np.nan, unpacked) if gaps.any() else unpacked


def has_range(attributes: Attributes) -> bool:
    """Tell whether the attributes declare a range of valid values."""
    return any(key in attributes for key in ("valid_range", "valid_min", "valid_max"))


def out_of_range(unpacked: np.ndarray, attributes: Attributes, stored: np.dtype) -> Bools:
    """Mark the `unpacked` values outside the valid range. `stored` is their dtype in the file."""
    outside = np.zeros(unpacked.shape, bool)
    if not has_range(attributes) or unpacked.dtype.kind not in "iuf":
        return outside
    ends = list(np.ravel(attributes.get("valid_range", ())))
    low, high = ends if len(ends) == 2 else (None, None)
    scale, offset = (
        float(np.squeeze(attributes.get(key, default)))
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and stored.kind == "i"
    for sign, attribute in (
        (-1, attributes.get("valid_min", low)),
        (1, attributes.get("valid_max", high)),
    ):
        bound = np.squeeze(attribute)
        if bound.dtype.kind not in "iuf" or bound.ndim:
            continue
        packed = (scale, offset) != (1, 0)
        # CF gives the range in packed units; some files give it unpacked, as floats.
        if packed and (stored.kind == "f" or bound.dtype.kind != "f"):
            raw = float(bound) + 256.0**stored.itemsize * (unsigned and bound < 0)
            slack = 0.5 if stored.kind != "f" else 1e-6 * (abs(raw) + abs(offset / scale))
            outside |= sign * ((unpacked.astype(float) - offset) / scale - raw) > slack
            continue
        limit: Any = float(bound) + 256.0**stored.itemsize * (unsigned and bound < 0)
        if stored.kind == "f":  # a double bound is rounded as the values beside it were
            with np.errstate(over="ignore"):
                limit = float(stored.type(limit))
        outside |= sign * (unpacked.astype(float) - limit) > 0.5 * abs(scale) * packed
    return outside
