"""An array with the names and positions that came with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from paroed.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers, still unread, with the user's own `labels` of the sites and their positions."""

    values: Any
    labels: Mapping[str, Any] = field(default_factory=dict)
    sites: Geometry | None = None
