"""The terms of an unknown mean: a constant, slopes along the axes, and slopes on covariates."""

import numpy as np

from paroed.arrays import Floats, blocks
from paroed.errors import InputError
from paroed.geometry import sphere
from paroed.models.domain import Domain
from paroed.models.kriging import Kriging
from paroed.names import listed
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr
from paroed.processes.process import INDEPENDENT

LEAST_SPREAD = 1e-6
"""A term that varies by less than this share of its size is not scaled up: it may be round-off."""

SPAN_TOLERANCE = 1e-6
"""How far the field's scaled trend terms may lie outside the span of those at the sites."""


def trend_terms(
    model: Kriging, team: Team, sites: Domain | None, field: Domain | None
) -> tuple[Floats, Floats]:
    """Return a basis of the trend at the local sites and unknowns, (some, terms) each.

    Its columns are orthonormal in the mean over the sites. Collective.
    """
    # A prior that is given as a matrix needs no coordinates.
    linear = model.linear_trend
    shares = team.share(model.site_count), team.share(model.unknowns)
    with team.together():
        covariates = model.site_covariates(shares[0]), model.field_covariates(shares[1])
    ends = [
        [-column.min(initial=np.inf), column.max(initial=-np.inf)] for column in covariates[0].T
    ]
    box = team.max(np.array(ends).reshape(-1, 2)) * [-1, 1]
    for name, (low, high) in zip(model.covariates, box, strict=True):
        if high - low <= 1e-12 * abs(high):
            raise InputError(
                f"the covariate {name!r} is {high:g} at every site, so no readings can tell its "
                "slope from the constant; leave it out of prior.trend"
            )
    if linear and sites is not None:
        box = np.vstack([sites.unwrapped().box, box])
    centre, widths = box.mean(axis=1), np.diff(box).ravel()
    widths = np.maximum(widths, LEAST_SPREAD * np.abs(box).max(axis=1)) + 1e-300 + (widths == 0)

    def terms(domain: Domain | None, values: Floats) -> Floats:
        if linear and domain is not None:
            values = np.hstack([domain.local(np.arange(len(domain.share))), values])
        offsets = values - centre
        if linear and domain is not None and domain.geographic:
            offsets[:, 0] = sphere.wrapped(offsets[:, 0], -180)
        return np.column_stack([np.ones(len(offsets)), offsets / widths])

    at_sites, at_field = terms(sites, covariates[0]), terms(field, covariates[1])
    width = at_sites.shape[1]
    triangle = tall_qr(team, (at_sites[part] for part in blocks(len(at_sites), width)), width)
    _, sizes, axes = team.on_root(lambda: np.linalg.svd(triangle))
    rank = np.count_nonzero(sizes > INDEPENDENT * sizes[0])
    if team.any((np.abs(at_field @ axes[rank:].T) > SPAN_TOLERANCE).any()):
        if model.covariates:
            raise InputError(
                f"the terms of prior.trend ({listed(list(model.trend or ()))}) depend on one "
                "another at the sites but not in the field, so no readings can determine them; "
                "leave one out"
            )
        shape = ("at one point", "on one line", "in one plane")[rank - 1]
        raise InputError(
            f"the sites lie {shape} and the field does not, so they cannot determine "
            'prior.trend = "linear"; use "constant"'
        )
    basis = axes[:rank].T / sizes[:rank] * np.sqrt(model.site_count)
    return at_sites @ basis, at_field @ basis
