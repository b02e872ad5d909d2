"""The peak gain over frequency of a model of both axes, with its upper bound and its direction."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analysis.identification.model import PlanarModel
from analysis.identification.nonlinearity import DRAWS
from analysis.identification.output_error import Regression, solve
from analysis.identification.prediction_error import variance_inflation
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Complexes, Flags, Floats

# --------------------------------------------------------------------------------------------------
# The peak gain over frequency of a planar model, and its upper bound.
# --------------------------------------------------------------------------------------------------

# Of the peak with the likeliest variations, and with all that the data allows. Both are above
# 95 %, because the same data chose the model.
LINEAR_QUANTILE, VARYING_QUANTILE = 0.99, 0.975
# For what no fit sees: at 25° of tilt, a simulated Bebop shows 4 % less than its true gain.
MODEL_MARGIN = 1.05
# Behind a limit, the gain shows only in the moments in which the limit lets go. The more the
# model leaves unexplained, the more may hide there.
LIMIT_MARGIN_PER_ERROR = 0.5
# For a command that only reacts. A controller may feel a gust before the measured acceleration
# shows it; in a simulated hover in gusts, that hid up to 15 % of the gain.
REACTION_MARGIN = 1.1
# Outside the band, the model counts only where it is at least this sure.
MAX_RELATIVE_STD = 0.1
# Below this, wind and trim drown the response, and the model counts as outside the band.
SLOW_HZ = 0.25
GRID_POINTS, LOWEST_HZ = 200, 0.02

Entry = tuple[str, str]
"""The axis that responds, and the axis that is commanded."""


@dataclass(frozen=True)
class Peak:
    """A gain, the bound on it, and the frequency at which it lies."""

    gain: float
    upper: float
    frequency_hz: float


class Sizes(NamedTuple):
    """What decides the singular values of a 2×2 matrix of arrays. Each is a squared magnitude."""

    columns: Mapping[str, Floats]
    determinant: Floats | None
    """None if the matrix has one column."""

    @classmethod
    def of(cls, matrix: Mapping[Entry, Complexes]) -> "Sizes":
        """Return them element by element. A missing entry is zero."""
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
    """Return that of a 2×2 matrix of arrays, element by element. A missing entry is zero."""
    return np.sqrt(Sizes.of(matrix).squared_gain(dict.fromkeys(AXES, 1.0)))


def _drawn(
    mean: Complexes, spread: Complexes, normals: Floats, counted: Flags, kept: Flags
) -> Complexes:
    """Return draws × kept frequencies of a response, which is zero where it does not count."""
    return np.asarray((mean * counted)[kept] + normals @ (spread * counted[:, None])[kept].T)


class Response:
    """The entries of a planar model on a grid of frequencies, and draws of them."""

    def __init__(self, model: PlanarModel) -> None:
        self._model = model
        rows = model.rows.found
        poles = np.concatenate([np.roots(row.rough.fit.denominator) for row in rows.values()])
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
        self._slow = self.frequencies_hz < min(SLOW_HZ, *(model.band(a).high_hz / 3 for a in rows))
        self._peaks: dict[tuple[Entry, ...], Peak] = {}
        self.trusted = {entry: self._trusted(entry) for entry in self.entries}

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

    def _trusted(self, entry: Entry) -> Flags:
        responding, commanded = entry
        excited_peak = max(
            np.abs(self.mean[other][self.excited(other[1])]).max(initial=0.0)
            for other in self.entries
            if other[0] == responding
        )
        rivals = [one.response(self.frequencies_hz) for one in self._model.entries(*entry)]
        odds, mean = self._model.rows.found[responding].odds, self.mean[entry]
        std = np.sqrt(self.std[entry] ** 2 + odds @ np.abs(np.array(rivals) - mean) ** 2)
        sure = std <= MAX_RELATIVE_STD * np.maximum(np.abs(mean), excited_peak)
        seen = self.frequencies_hz <= self._model.signals[responding].max_hz
        return np.asarray(((self._in_band(commanded) & ~self._slow) | sure) & seen)

    def _uncertainty_shares(self, entry: Entry) -> Floats:
        """Below `SLOW_HZ` the estimate counts, but no more uncertainty than it has there."""
        std = self.std[entry] + 1e-300
        return np.where(self._slow, np.minimum(1.0, std[self._slow.argmin()] / std), 1.0)

    @cached_property
    def _draws(self) -> tuple[dict[Entry, Complexes], dict[Entry, Complexes]]:
        """Of the best model where it is trusted, and of all the rivals where they were excited.

        They leave out the frequencies at which no entry counts, which are most.
        """
        rng, best, rivals = np.random.default_rng(0), {}, {}
        excited = {entry: self.excited(entry[1]) for entry in self.entries}
        any_trusted, any_excited = (
            np.any(list(flags.values()), axis=0) for flags in (self.trusted, excited)
        )
        for responding, row in self._model.rows.found.items():
            chosen = rng.choice(len(row.odds), DRAWS, p=row.odds)
            normals = [rng.standard_normal((DRAWS, one.root.shape[1])) for one in row.models]
            for entry in (entry for entry in self.entries if entry[0] == responding):
                moves = [one.linearised(self.frequencies_hz) for one in self._model.entries(*entry)]
                mean, spread = moves[0]
                moves[0] = mean, spread * self._uncertainty_shares(entry)[:, None]
                best[entry] = _drawn(*moves[0], normals[0], self.trusted[entry], any_trusted)
                rivals[entry] = np.empty((DRAWS, any_excited.sum()), complex)
                for index, move in enumerate(moves):
                    own = chosen == index
                    rivals[entry][own] = _drawn(
                        *move, normals[index][own], excited[entry], any_excited
                    )
        return best, rivals

    def _margin(self, axis: str) -> float:
        """Return the factor on a command's gain for what the posterior does not know of."""
        shaping, margin = self._model.shapings[axis], MODEL_MARGIN
        support = self._model.rows.found[shaping.answering_axis].support
        if shaping.is_limited:
            margin *= 1 + LIMIT_MARGIN_PER_ERROR * support.unexplained
        if support.only_reacts:
            margin *= REACTION_MARGIN
        return margin

    def peak(self, entries: Sequence[Entry]) -> Peak:
        """Return the peak of these entries' largest singular value, at its worst."""
        if tuple(entries) not in self._peaks:
            self._peaks[tuple(entries)] = self._find_peak(entries)
        return self._peaks[tuple(entries)]

    def _find_peak(self, entries: Sequence[Entry]) -> Peak:
        shapings = {axis: self._model.shapings[axis] for _, axis in entries}
        worst = {e: self.trusted[e] * self.mean[e] * shapings[e[1]].factor for e in entries}
        gains = largest_singular_value(worst)
        likeliest = {axis: np.full(DRAWS, shaping.factor) for axis, shaping in shapings.items()}
        drawn = {axis: shaping.factor_draws for axis, shaping in shapings.items()}
        hidden = {e: worst[e] * (1 + shapings[e[1]].drift.hidden_rise) for e in entries}
        bounds = [MODEL_MARGIN * largest_singular_value(hidden).max()]
        for draws in self._draws:
            sizes = Sizes.of({entry: draws[entry] for entry in entries})
            for factors, quantile in ((likeliest, LINEAR_QUANTILE), (drawn, VARYING_QUANTILE)):
                scales = {axis: self._margin(axis) * factors[axis][:, None] for axis in shapings}
                peaks = np.sqrt(sizes.squared_gain(scales).max(axis=1, initial=0.0))
                bounds.append(np.quantile(peaks, quantile))
        return Peak(
            float(gains.max()), float(max(bounds)), float(self.frequencies_hz[gains.argmax()])
        )


# --------------------------------------------------------------------------------------------------
# How the response is turned and mixed between the axes.
# --------------------------------------------------------------------------------------------------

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
