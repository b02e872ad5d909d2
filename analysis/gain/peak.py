"""The peak gain of the 2×2 frequency response G, its upper bound, and the direction of G.

The ℓ2 gain of a linear system is its H∞ norm: the peak over frequency of the largest singular value
of G. Here each column of G is first multiplied by its command's highest relative gain over time and
amplitude. The upper bound is a quantile of that peak over the posterior, times a margin.

Only frequencies at which the model is reliable count. So a resonance far outside the excited band
can be missed.

The margins and thresholds here were tuned on the random vehicles of tests/planar_plants.py.
benchmarks/certificate.py measures the bound on other draws of them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analysis.identification.model import PlanarModel
from analysis.identification.output_error import Regression, solve
from analysis.identification.prediction_error import DRAWS, variance_inflation
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Complexes, Flags, Floats

# --------------------------------------------------------------------------------------------------
# The peak gain and its upper bound
# --------------------------------------------------------------------------------------------------

# The quantiles of the peak: with the most probable variation of gain, and with all variations that
# the data allows. Both are above 95 %, because the same data also chose the model.
LINEAR_QUANTILE, VARYING_QUANTILE = 0.99, 0.975
# The margin for model error: at 25° of tilt, a simulated Bebop shows 4 % less than its true gain.
MODEL_MARGIN = 1.05
# A vehicle that saturates shows its full gain only while it is off the limit. So it gets a further
# margin: this times the RMS of the residuals over that of the model's response.
LIMIT_MARGIN_PER_ERROR = 0.5
# The margin if the command is mostly feedback. A controller may sense a gust before the measured
# acceleration shows it. In a simulated hover in gusts, that hid up to 15 % of the gain.
FEEDBACK_MARGIN = 1.1
# Outside the band, the model is reliable only where its relative standard deviation is below this.
MAX_RELATIVE_STD = 0.1
# Below this frequency, wind and trim mask the response, so it counts as outside the band.
MIN_RELIABLE_HZ = 0.25
GRID_POINTS, LOWEST_HZ = 200, 0.02

Entry = tuple[str, str]
"""The axis that responds, and the axis that is commanded."""


@dataclass(frozen=True)
class Peak:
    """A gain, the bound on it, and the frequency at which it lies."""

    gain: float
    upper: float
    frequency_hz: float


class _SquaredNorms(NamedTuple):
    """The squared column norms and squared determinant of 2×2 matrices.

    These give the singular values in closed form, for any scaling of the columns.
    """

    columns: Mapping[str, Floats]
    determinant: Floats | None
    """None if the matrix has one column."""

    @classmethod
    def of(cls, matrix: Mapping[Entry, Complexes]) -> "_SquaredNorms":
        """Compute them for a matrix whose entries are arrays. A missing entry is zero."""
        columns: dict[str, Floats] = {}
        for (_, column), values in matrix.items():
            columns[column] = columns.get(column, 0.0) + _squared(values)
        if len(columns) == 1:
            return cls(columns, None)
        xx, xy, yx, yy = (matrix.get((row, column), 0.0) for row in AXES for column in AXES)
        return cls(columns, _squared(np.asarray(xx * yy - xy * yx)))

    def squared_gain(self, scales: Mapping[str, Floats | float]) -> Floats:
        """Return the square of the largest singular value, once each column is scaled."""
        total = np.asarray(sum(scales[axis] ** 2 * size for axis, size in self.columns.items()))
        if self.determinant is None:
            return total
        determinant = (scales["x"] * scales["y"]) ** 2 * self.determinant
        return np.asarray((total + np.sqrt(np.maximum(0.0, total**2 - 4 * determinant))) / 2)


def _squared(values: Complexes) -> Floats:
    return np.asarray(values.real**2 + values.imag**2)


def largest_singular_value(matrix: Mapping[Entry, Complexes]) -> Floats:
    """Return the largest singular value of a 2×2 matrix of arrays. A missing entry is zero."""
    return np.sqrt(_SquaredNorms.of(matrix).squared_gain(dict.fromkeys(AXES, 1.0)))


def _response_draws(
    mean: Complexes, spread: Complexes, normals: Floats, counted: Flags, kept: Flags
) -> Complexes:
    """Return draws of a response (draws × `kept` frequencies), zeroed where it is not `counted`."""
    return np.asarray((mean * counted)[kept] + normals @ (spread * counted[:, None])[kept].T)


class FrequencyResponse:
    """The frequency response of a planar model on a grid, with its uncertainty.

    Attributes:
        frequencies_hz: The grid, which includes each resonance and the edges of each band.
        entries: The entries of the 2×2 response that were fitted.
        mean: By entry, the best model's response.
        std: By entry, its standard deviation.
        reliable: By entry, the frequencies that count towards the peak.
    """

    def __init__(self, model: PlanarModel) -> None:
        self._model = model
        rows = model.rows.found
        poles = np.concatenate([np.roots(row.nominal.fit.denominator) for row in rows.values()])
        resonances_hz = np.abs(np.angle(poles)) / (2 * np.pi * PERIOD_S)
        edges_hz = [hz for a in rows for hz in (model.band(a).low_hz, model.band(a).high_hz)]
        grid_hz = np.geomspace(min(LOWEST_HZ, *edges_hz), RATE_HZ / 2, GRID_POINTS)
        self.frequencies_hz = np.union1d(
            grid_hz, [*resonances_hz[resonances_hz > grid_hz[0]], *edges_hz]
        )
        self.entries = [
            (row, column) for row in rows for column in rows if model.entries(row, column)
        ]
        best = {entry: model.entries(*entry)[0] for entry in self.entries}
        self.mean = {entry: one.response(self.frequencies_hz) for entry, one in best.items()}
        self.std = {entry: one.response_std(self.frequencies_hz) for entry, one in best.items()}
        self._slow = self.frequencies_hz < min(
            MIN_RELIABLE_HZ, *(model.band(a).high_hz / 3 for a in rows)
        )
        self._peaks: dict[tuple[Entry, ...], Peak] = {}
        self.reliable = {entry: self._reliable(entry) for entry in self.entries}

    def _in_band(self, commanded: str) -> Flags:
        """Return which frequencies lie between the ends of a command's band."""
        band = self._model.band(commanded)
        return (self.frequencies_hz >= band.low_hz) & (self.frequencies_hz <= band.high_hz)

    def excited(self, commanded: str) -> Flags:
        """Return which frequencies a command excited, apart from the slow ones."""
        lines_hz = self._model.band(commanded).frequencies_hz
        after = np.minimum(
            np.searchsorted(self.frequencies_hz, lines_hz), len(self.frequencies_hz) - 1
        )
        return np.isin(np.arange(len(self.frequencies_hz)), after) & ~self._slow

    def _reliable(self, entry: Entry) -> Flags:
        """Return where an entry counts: in the band, or where all rivals agree and are certain."""
        responding, commanded = entry
        excited_peak = max(
            np.abs(self.mean[other][self.excited(other[1])]).max(initial=0.0)
            for other in self.entries
            if other[0] == responding
        )
        rivals = [one.response(self.frequencies_hz) for one in self._model.entries(*entry)]
        probabilities, mean = self._model.rows.found[responding].probabilities, self.mean[entry]
        std = np.sqrt(self.std[entry] ** 2 + probabilities @ np.abs(np.array(rivals) - mean) ** 2)
        is_certain = std <= MAX_RELATIVE_STD * np.maximum(np.abs(mean), excited_peak)
        is_measured = self.frequencies_hz <= self._model.signals[responding].max_hz
        return np.asarray(((self._in_band(commanded) & ~self._slow) | is_certain) & is_measured)

    def _uncertainty_factors(self, entry: Entry) -> Floats:
        """Return factors that keep the uncertainty from growing below `MIN_RELIABLE_HZ`."""
        std = self.std[entry] + 1e-300
        return np.where(self._slow, np.minimum(1.0, std[self._slow.argmin()] / std), 1.0)

    @cached_property
    def _draws(self) -> tuple[dict[Entry, Complexes], dict[Entry, Complexes]]:
        """Posterior draws of the best model where it is reliable, and of all rivals where excited.

        Frequencies at which no entry counts are left out. That is most of them.
        """
        rng, best, rivals = np.random.default_rng(0), {}, {}
        excited = {entry: self.excited(entry[1]) for entry in self.entries}
        any_reliable, any_excited = (
            np.any(list(flags.values()), axis=0) for flags in (self.reliable, excited)
        )
        for responding, row in self._model.rows.found.items():
            chosen = rng.choice(len(row.probabilities), DRAWS, p=row.probabilities)
            normals = [rng.standard_normal((DRAWS, one.root.shape[1])) for one in row.models]
            for entry in (entry for entry in self.entries if entry[0] == responding):
                linearised = [
                    one.linearised(self.frequencies_hz) for one in self._model.entries(*entry)
                ]
                mean, spread = linearised[0]
                linearised[0] = mean, spread * self._uncertainty_factors(entry)[:, None]
                best[entry] = _response_draws(
                    *linearised[0], normals[0], self.reliable[entry], any_reliable
                )
                rivals[entry] = np.empty((DRAWS, any_excited.sum()), complex)
                for index, move in enumerate(linearised):
                    own = chosen == index
                    rivals[entry][own] = _response_draws(
                        *move, normals[index][own], excited[entry], any_excited
                    )
        return best, rivals

    def _margin(self, axis: str) -> float:
        """Return the factor on a command's gain for errors that the posterior does not include."""
        shaping, margin = self._model.shapings[axis], MODEL_MARGIN
        residuals = self._model.rows.found[shaping.answering_axis].residual_analysis
        if shaping.is_limited:
            margin *= 1 + LIMIT_MARGIN_PER_ERROR * residuals.unexplained
        if residuals.only_reacts:
            margin *= FEEDBACK_MARGIN
        return margin

    def peak(self, entries: Sequence[Entry]) -> Peak:
        """Return the peak of these entries' largest singular value, at the worst time and level."""
        if tuple(entries) not in self._peaks:
            self._peaks[tuple(entries)] = self._find_peak(entries)
        return self._peaks[tuple(entries)]

    def _find_peak(self, entries: Sequence[Entry]) -> Peak:
        shapings = {axis: self._model.shapings[axis] for _, axis in entries}
        worst = {e: self.reliable[e] * self.mean[e] * shapings[e[1]].factor for e in entries}
        gains = largest_singular_value(worst)
        most_probable = {axis: np.full(DRAWS, shaping.factor) for axis, shaping in shapings.items()}
        drawn = {axis: shaping.factor_draws for axis, shaping in shapings.items()}
        hidden = {e: worst[e] * (1 + shapings[e[1]].drift.hidden_rise) for e in entries}
        bounds = [MODEL_MARGIN * largest_singular_value(hidden).max()]
        for draws in self._draws:
            norms = _SquaredNorms.of({entry: draws[entry] for entry in entries})
            for factors, quantile in ((most_probable, LINEAR_QUANTILE), (drawn, VARYING_QUANTILE)):
                scales = {axis: self._margin(axis) * factors[axis][:, None] for axis in shapings}
                peaks = np.sqrt(norms.squared_gain(scales).max(axis=1, initial=0.0))
                bounds.append(np.quantile(peaks, quantile))
        return Peak(
            float(gains.max()), float(max(bounds)), float(self.frequencies_hz[gains.argmax()])
        )


# --------------------------------------------------------------------------------------------------
# Heading error and coupling
# --------------------------------------------------------------------------------------------------

# With one command, the other axis's response counts if it exceeds this many standard deviations.
CLEAR_DEVIATIONS = 3.0


@dataclass(frozen=True)
class Geometry:
    """How the response is rotated and coupled between the axes."""

    heading_error_deg: float
    """The angle from the command to the response, anticlockwise seen from above."""
    coupling: float | None
    """The larger cross response over the RMS of the direct ones, without the heading error."""
    is_mirrored: bool
    """Whether one axis has the opposite sign, or the two are swapped. No heading explains that."""
    cross_upper: float
    """An upper bound on the gain from one axis's command to the other axis."""


def geometry_of_both(model: PlanarModel, response: FrequencyResponse) -> Geometry | None:
    """Return the geometry, if all four entries of the response were fitted."""
    entries = [(row, column) for row in AXES for column in AXES]
    excited = response.excited("x") | response.excited("y")
    if set(response.entries) != set(entries) or not excited.any():
        return None
    values = np.array([response.mean[entry][excited] for entry in entries])
    # The best rank-one approximation: a real mixing matrix times one frequency response.
    mix = np.linalg.svd(np.hstack([values.real, values.imag]), full_matrices=False)[0][:, 0]
    delay_s = PERIOD_S * min(row.nominal.fit.delay_samples for row in model.rows.found.values())
    undelayed = np.exp(2j * np.pi * response.frequencies_hz[excited][0] * delay_s)
    xx, xy, yx, yy = mix * math.copysign(1.0, (mix @ values[:, 0] * undelayed).real)
    heading = math.atan2(yx - xy, xx + yy)
    cosine, sine = math.cos(heading), math.sin(heading)
    unrotated = np.einsum(
        "ij,jkf->ikf", [[cosine, sine], [-sine, cosine]], values.reshape(2, 2, -1)
    )
    norms = np.linalg.norm(unrotated, axis=2)
    return Geometry(
        heading_error_deg=math.degrees(heading),
        coupling=float(max(norms[0, 1], norms[1, 0]) / np.sqrt(np.mean(np.diag(norms) ** 2))),
        is_mirrored=bool(xx * yy < xy * yx),
        cross_upper=max(response.peak([entry]).upper for entry in (("x", "y"), ("y", "x"))),
    )


def geometry_of_one(model: PlanarModel, axis: str, other: Floats, upper: float) -> Geometry | None:
    """Return the geometry of a flight with one command, if the other axis clearly responds to it.

    One command cannot tell a heading error from coupling, so both are reported as a heading error.

    Args:
        model: The model, of one axis.
        axis: The axis that was commanded.
        other: The other axis's measured acceleration.
        upper: The upper bound on the commanded axis's gain.
    """
    row = model.rows.found[axis].nominal
    if not all(np.isfinite(other[part]).all() for part in row.signals.segments):
        return None
    own = row.fit.simulate(row.signals.command)
    regression = Regression(row.signals, row.whitening)
    columns = regression.prepare(row.fit.denominator, np.array([own, np.gradient(own), other]))
    (share, _), cost = solve(columns[:, :2], columns[:, 2])
    columns[:, 2] -= columns[:, :2] @ solve(columns[:, :2], columns[:, 2])[0]
    variance = variance_inflation([columns]) * cost / len(columns)
    uncertainty = CLEAR_DEVIATIONS * math.sqrt(variance / np.sum(columns[:, 0] ** 2))
    if not abs(share) > uncertainty:
        return None
    heading_deg = math.degrees(math.atan(share if axis == "x" else -share))
    return Geometry(heading_deg, None, False, upper * (abs(share) + uncertainty))
