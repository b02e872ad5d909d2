"""Which of the compared cases did best, in a sentence and as a picture."""

from dataclasses import dataclass
from textwrap import shorten, wrap

import numpy as np

from pipeline.reports.cases import Case
from pipeline.reports.comparison import Comparison
from pipeline.reports.entries import OVERRIDE, Entry
from pipeline.reports.tables import cell, counted
from pipeline.stages.charts import Chart, Panel, plain_text
from pipeline.stages.explorer import BLACK, COLOURS
from pipeline.stages.metric_names import METRICS, split_axis

POSITION = "rms_position"
# Lower is better in each.
ERRORS = {
    POSITION: "RMS distance to the target",
    "rms_model_x": "RMS error against the reference model on x",
    "rms_model_y": "RMS error against the reference model on y",
}
# Flights that differ in these had different jobs to do.
CONDITIONS = (
    *("vehicle", "plant", "task", "waypoints_sha256", "duration", "omega", "eight_m"),
    *("wind_m_s", "gust_m_s", "tap_m_s", "gain_change", "excite_rms_m_s2", "reference"),
)
MAX_BARS, MAX_LABEL_LENGTH, LABEL_LINE_LENGTH, MAX_PANELS = 30, 90, 45, 2


@dataclass(frozen=True)
class Standing:
    """A case with its flights."""

    name: str
    colour: str
    flights: list[Entry]

    @property
    def mishaps(self) -> int:
        """A flight that ended early has a small error for no good reason."""
        return sum(
            one.was_aborted or bool(one.metrics.get("pendulum_fell")) for one in self.flights
        )

    def errors(self, key: str) -> list[float]:
        """Return each flight's."""
        return [one.metrics[key] for one in self.flights if key in one.metrics]

    def mean(self, key: str) -> float:
        """Return the case's error, or infinity if it has none."""
        return float(np.mean(self.errors(key) or np.inf))

    def spread(self, key: str) -> float:
        """Return the standard deviation over its seeds."""
        errors = self.errors(key)
        return float(np.std(errors, ddof=1)) if len(errors) > 1 else 0.0


def colour_of(case_index: int) -> str:
    """Return a case's colour, which is the same in every plot."""
    return COLOURS[case_index % len(COLOURS)]


def is_what_if(case: Case, comparison: Comparison) -> bool:
    """Whether a case is only another analysis of a flight."""
    return any(key.startswith(OVERRIDE) for key in comparison.entries[case.flights[0]].parameters)


def _standings(comparison: Comparison) -> tuple[list[Standing], list[str]]:
    """Return the cases that flew, the best first, and the errors, that which ranks them first."""
    standings = [
        Standing(case.name, colour_of(number), [comparison.entries[i] for i in case.flights])
        for number, case in enumerate(comparison.groups)
        if not is_what_if(case, comparison)
    ]
    # While a vehicle is only shaken, its position is beside the point.
    tracks = all(one.parameters.get("task") != "excite" for one in comparison.entries)
    keys = [key for key in ERRORS if any(one.errors(key) for one in standings)]
    keys.sort(
        key=lambda key: (
            -sum(bool(one.errors(key)) for one in standings),
            key == POSITION and not tracks,
        )
    )
    if not keys:
        return [], []
    ranked = [one for one in standings if one.errors(keys[0])]
    ranked.sort(key=lambda one: (one.mishaps / len(one.flights), one.mean(keys[0])))
    return ranked, keys


def _unit(key: str) -> str:
    return METRICS[split_axis(key)[0]].unit


def _unlike_conditions(standings: list[Standing]) -> list[str]:
    flights = [flight for one in standings for flight in one.flights]
    unlike = []
    for key in CONDITIONS:
        values = {one.parameters[key] for one in flights if key in one.parameters}
        # A lab's own task is the controller that is being compared.
        if len({value for value in values if key != "task" or ":" not in value}) > 1:
            unlike.append(key.removesuffix("_sha256"))
    return unlike


def best_sentence(comparison: Comparison) -> str:
    """Say which case did best, and how sure that is. It is empty if there is nothing to rank."""
    standings, keys = _standings(comparison)
    if len(standings) < 2:
        return ""
    (first, second, *_), key = standings, keys[0]
    best, next_best = (f"{cell(one.mean(key))} {_unit(key)}" for one in (first, second))
    sentences = [f"Best: {first.name}, with an {ERRORS[key]} of {best}."]
    sentences.append(f"Next: {second.name}, with {next_best}.")
    if mishaps := sum(one.mishaps for one in standings):
        sentences.append(
            f"{counted(mishaps, 'flight')} ended in an abort or a fall, which ranks last."
        )
    if abs(second.mean(key) - first.mean(key)) <= max(first.spread(key), second.spread(key)):
        sentences.append("Those two differ by no more than their seeds do.")
    if unlike := _unlike_conditions(standings):
        sentences.append(f"The flights differ in {', '.join(unlike)}, so some had it easier.")
    elif any(flight.origin == "imported" for one in standings for flight in one.flights):
        sentences.append("An imported flight had commands of its own, so some had it easier.")
    return " ".join(sentences)


def _bars(standings: list[Standing], key: str, has_names: bool) -> Panel:
    places = [place for place, one in enumerate(standings) if one.errors(key)]
    means = [standings[place].mean(key) for place in places]
    dots = [(error, place) for place in places for error in standings[place].errors(key)]
    bars = {
        **{"type": "bar", "orientation": "h", "x": means, "y": places, "name": ""},
        "marker": {"color": [standings[place].colour for place in places], "opacity": 0.75},
        "hovertemplate": "%{x:.4~r}<extra></extra>",
    }
    flights = {
        **{"x": [x for x, _ in dots], "y": [y for _, y in dots], "mode": "markers", "name": ""},
        "marker": {"color": BLACK, "size": 5},
        "hovertemplate": "%{x:.4~r}<extra></extra>",
    }
    labels = []
    for one in standings:
        name = shorten(one.name, MAX_LABEL_LENGTH) + (" (aborted or fell)" if one.mishaps else "")
        labels.append("<br>".join(map(plain_text, wrap(name, LABEL_LINE_LENGTH))))
    return {
        "title": ERRORS[key],
        "x_label": _unit(key),
        "y_label": "",
        "traces": [bars, flights],
        "bar_labels": labels if has_names else [""] * len(labels),
        "width": 1.0 if has_names else 0.5,
    }


def ranking_chart(comparison: Comparison) -> Chart:
    """Return a bar for each case, the best on top."""
    standings, keys = _standings(comparison)
    panels = [_bars(standings[:MAX_BARS], key, key == keys[0]) for key in keys[:MAX_PANELS]]
    return [panels] if panels else []
