"""What all results have in common: a table, sentences and figures."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from pipeline.reports.pages import render
from pipeline.reports.tables import frame_rows, printable, table_lines
from pipeline.stages.findings import labelled
from pipeline.stages.metric_names import METRICS, split_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def metric_frame(metrics: Mapping[str, float]) -> pd.DataFrame:
    """Return a row for each metric, with the columns value, unit and meaning."""
    rows = {
        key: (value, *METRICS.get(split_axis(key)[0], ("", ""))) for key, value in metrics.items()
    }
    columns = ["value", "unit", "meaning"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("metric")


class Figures(Mapping[str, "Figure"]):
    """matplotlib figures by name. Each is drawn when it is first asked for."""

    def __init__(self, drawers: Mapping[str, Callable[[], "Figure"]], label: str) -> None:
        self._drawers, self._label = drawers, label
        self._drawn: dict[str, Figure] = {}

    def __getitem__(self, name: str) -> "Figure":
        if name not in self._drawn:
            self._drawn[name] = labelled(self._drawers[name](), self._label)
        return self._drawn[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._drawers)

    def __len__(self) -> int:
        return len(self._drawers)

    def __repr__(self) -> str:
        return f"<figures: {', '.join(self)}>"


class Result(ABC):
    """Shows itself as a few sentences and a table, in a terminal and in a notebook."""

    figures: Mapping[str, "Figure"]
    warnings: list[str]

    @abstractmethod
    def _heading(self) -> str:
        """Return the sentence above the table."""

    @abstractmethod
    def _shown(self) -> pd.DataFrame:
        """Return the table to show. Its index is left out."""

    def __repr__(self) -> str:
        sentences = [self._heading(), *(f"! {warning}" for warning in self.warnings)]
        return "\n".join([*map(printable, sentences), *table_lines(frame_rows(self._shown()))])

    def _repr_html_(self) -> str:
        rows = frame_rows(self._shown(), max_length=None)
        return render(
            "result.html", heading=self._heading(), warnings=self.warnings, rows=rows
        ).decode()
