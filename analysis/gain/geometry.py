"""How the response is turned and mixed between the axes."""

import math
from dataclasses import dataclass

import numpy as np

from analysis.gain.peak import Response
from analysis.identification.noise import variance_inflation
from analysis.identification.planar import PlanarModel
from analysis.identification.regression import Regression, solve
from flight.conventions import AXES, PERIOD_S, Floats

# The other axis's response to a lone command counts from this many standard deviations on.
CLEAR_DEVIATIONS = 3.0


@dataclass(frozen=True)
class Geometry:
    """`heading_error_deg` runs from the command to the response, anticlockwise seen from above."""

    heading_error_deg: float
    coupling: float | None
    """With the heading error taken out: the larger cross response, over the own ones' RMS."""
    is_mirrored: bool
    """An axis has the opposite sign or the two are swapped, which no heading explains."""
    cross_upper: float
    """An upper bound on the gain from one axis's command to the other axis."""


def geometry_of_both(model: PlanarModel, response: Response) -> Geometry | None:
    """Return the geometry, if each axis was seen while the other was commanded."""
    entries = [(row, column) for row in AXES for column in AXES]
    excited = response.excited("x") | response.excited("y")
    if set(response.entries) != set(entries) or not excited.any():
        return None
    values = np.array([response.mean[entry][excited] for entry in entries])
    # The one real matrix that, times a common frequency response, comes nearest.
    mix = np.linalg.svd(np.hstack([values.real, values.imag]), full_matrices=False)[0][:, 0]
    delay_s = PERIOD_S * min(row.rough.fit.delay_samples for row in model.rows.found.values())
    undelayed = np.exp(2j * np.pi * response.frequencies_hz[excited][0] * delay_s)
    xx, xy, yx, yy = mix * math.copysign(1.0, (mix @ values[:, 0] * undelayed).real)
    heading = math.atan2(yx - xy, xx + yy)
    cosine, sine = math.cos(heading), math.sin(heading)
    unturned = np.einsum("ij,jkf->ikf", [[cosine, sine], [-sine, cosine]], values.reshape(2, 2, -1))
    sizes = np.linalg.norm(unturned, axis=2)
    return Geometry(
        heading_error_deg=math.degrees(heading),
        coupling=float(max(sizes[0, 1], sizes[1, 0]) / np.sqrt(np.mean(np.diag(sizes) ** 2))),
        is_mirrored=bool(xx * yy < xy * yx),
        cross_upper=max(response.peak([entry]).upper for entry in (("x", "y"), ("y", "x"))),
    )


def geometry_of_one(model: PlanarModel, axis: str, other: Floats, upper: float) -> Geometry | None:
    """Return what the other axis's response shows of a lone command, if it clearly shows any.

    One command cannot tell a heading error from coupling.
    """
    row = model.rows.found[axis].rough
    if not all(np.isfinite(other[part]).all() for part in row.signals.segments):
        return None
    own = row.fit.simulate(row.signals.command)
    regression = Regression(row.signals, row.whitening)
    columns = regression.prepare(row.fit.denominator, np.array([own, np.gradient(own), other]))
    (share, _), cost = solve(columns[:, :2], columns[:, 2])
    columns[:, 2] -= columns[:, :2] @ solve(columns[:, :2], columns[:, 2])[0]
    variance = variance_inflation([columns]) * cost / len(columns)
    doubt = CLEAR_DEVIATIONS * math.sqrt(variance / np.sum(columns[:, 0] ** 2))
    if not abs(share) > doubt:
        return None
    heading_deg = math.degrees(math.atan(share if axis == "x" else -share))
    return Geometry(heading_deg, None, False, upper * (abs(share) + doubt))
