"""The headline metrics of several flights, as one table."""

from collections.abc import Mapping, Sequence

from pipeline.reports.tables import printable, table_lines
from pipeline.stages.metric_names import ROW_METRICS, SIDE_BY_SIDE_METRICS, WHAT_IF

# A terminal is narrow, so more flights than this get a row each.
MAX_COLUMNS = 6
PREDICTION = "whatif_ is a prediction. For an unadapted flight it is that of lipnet, or of --adapt."
ByFlight = Mapping[str, Mapping[str, float]]


def _rows(flights: ByFlight, keys: Sequence[str]) -> list[list[str]]:
    return [
        [key, *(f"{one[key]:.3g}" if key in one else "-" for one in flights.values())]
        for key in keys
        if any(key in one for one in flights.values())
    ]


def flight_rows(flights: ByFlight) -> list[str]:
    """Return a table with a row for each flight."""
    columns = [["flight", *map(printable, flights)], *_rows(flights, ROW_METRICS)]
    return table_lines(list(zip(*columns, strict=True)))


def side_by_side(flights: ByFlight) -> list[str]:
    """Return a table with a column for each flight, if they fit."""
    if len(flights) > MAX_COLUMNS:
        return flight_rows(flights)
    rows = _rows(flights, SIDE_BY_SIDE_METRICS)
    footnote = [PREDICTION] if any(key.startswith(WHAT_IF) for key, *_ in rows) else []
    return [*table_lines([["metric", *flights], *rows]), *footnote]
