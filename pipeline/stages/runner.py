"""Runs stages."""

import importlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from pipeline.stages import STAGES
from pipeline.stages.findings import Findings

if TYPE_CHECKING:
    from pipeline.stages.stage import Subject


def run_stages(
    subject: "Subject",
    stages: Sequence[str] = tuple(STAGES),
    show: Callable[[float], object] = float,
) -> dict[str, Findings]:
    """Return each stage's findings."""
    found = {}
    for stage in stages:
        found[stage] = importlib.import_module(f"pipeline.stages.{stage}").run(subject)
        show(len(found))
    return found
