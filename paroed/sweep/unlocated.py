"""Recognises the sweeps that release 2 stored for a problem built in Python.

That release saved neither coordinate systems nor the roles of axes, and both are now part of a
fingerprint. Where they have no effect on the answer, such a sweep is continued without them.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from paroed.geometry import Points, map_order
from paroed.geometry.systems import differ
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.document import with_paths, with_values
from paroed.problem_file.schema import Document
from paroed.store.describe import describe
from paroed.store.problem_files import hides_order
from paroed.sweep.plan import Plan
from paroed.sweep.store import POINTS, Slot

# Swept keys that start like this may bring in places or directions of their own.
_SPATIAL_KEYS = (
    "sites",
    "field",
    "scenarios",
    "model.file",
    "model.survey",
    "design.existing",
    "design.regions",
    "design.within",
    "goal.within",
    "prior.angle",
    "noise.angle",
)


def is_stored_unlocated(
    problem: Problem, folder: Path, plan_of: Callable[[Document], Plan]
) -> bool:
    """Tell whether `folder` has valid points of the problem that were saved without its systems.

    `plan_of` gives the sweep over a document.
    """
    if not (folder / POINTS).is_dir() or not _has_idle_systems(problem):
        return False

    def stored(located: bool) -> int:
        with tempfile.TemporaryDirectory() as drafts:
            document = describe(problem, Team(), Path(drafts), located)
            if "unsaved" in document["model"]:
                return 0
            document = with_paths(document, lambda _, name: str(Path(drafts, name)))
            plan = plan_of(with_values({}, document))
            if any(key.startswith(_SPATIAL_KEYS) or "." not in key for key in plan.keys):
                return 0
            return sum(Slot(folder, one).folder.is_dir() for one in plan.identities())

    count = stored(False)
    return count > 0 and count > stored(True)


def _has_idle_systems(problem: Problem) -> bool:
    """Tell whether a problem has systems or roles to save, none of which changes its answer."""
    found = False
    for one in [problem, *map(problem.under, problem.scenarios)]:
        sites, field = one.model.sites, one.model.field
        if sites is not None and field is not None and differ(sites, field):
            return False
        places = [points for points in (sites, field) if isinstance(points, Points)]
        pairs: list[tuple[Any, Any]] = [(one.within, sites), (one.goal and one.goal.within, field)]
        pairs += [(region.polygon, sites) for region in one.regions]
        areas = [(area, points) for area, points in pairs if area is not None]
        if any(area.on(points) is not area for area, points in areas):
            return False
        hidden = any(map(hides_order, places))
        turned = any(map_order(p.roles) != list(range(p.dimension)) for p in places)
        angled = any(getattr(part, "angle", None) is not None for part in (one.prior, one.noise))
        if turned and (areas or angled):  # Release 2 took the first axis for the east.
            return False
        found |= hidden or any(p.crs for p in places) or any(area.crs for area, _ in areas)
    return found
