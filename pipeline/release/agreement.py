"""Whether a released figure comes out again, and if not, whether we know why."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from analysis.first_gain.metrics import first_method_metrics, identify_each_axis
from analysis.gain import GainResult
from analysis.gain.estimate import bound_gain
from analysis.identification.model import VehicleModel
from pipeline.release.documents import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from pipeline.stages.runner import analyse
from pipeline.stages.subject import Subject

CORRECTION = (
    "one model of both axes now serves every stage, and γ is bounded at its worst time and "
    "amplitude, only where the flight is evidence enough"
)


class Figure(NamedTuple):
    """One metric of one flight. `now` is NaN if today's method gives none."""

    metric: str
    released: float
    now: float
    agrees: bool
    corrected: bool
    """It differs, and the method of the time gives the released value from this log."""


def _agrees(released: float, value: float) -> bool:
    return abs(value - released) <= RELATIVE_TOLERANCE * abs(released) + ABSOLUTE_TOLERANCE


class _EachAxisAlone(Subject):
    """A flight with a model for each axis alone, and a bound that asks for no more evidence."""

    @cached_property
    def models(self) -> VehicleModel:
        assert self.known_models is not None
        alone = identify_each_axis(self.log)
        return replace(self.known_models, found=alone.found, skipped=alone.skipped)

    @cached_property
    def gain(self) -> GainResult:
        return bound_gain(self.log, self.settings, self.models)


def _earlier_metrics(subject: Subject) -> list[dict[str, float]]:
    """Return what each earlier method gives."""
    then = _EachAxisAlone(subject.log, subject.settings, known_models=subject.models)
    return [analyse(then).metrics, first_method_metrics(subject.log, then.models)]


def compare_figures(
    subject: Subject, released: Mapping[str, float], now: Mapping[str, float]
) -> list[Figure]:
    """Return a row for each released metric."""
    different = {
        key for key, value in released.items() if not _agrees(value, now.get(key, math.nan))
    }
    earlier = _earlier_metrics(subject) if different else []
    return [
        Figure(
            key,
            value,
            now.get(key, math.nan),
            agrees=key not in different,
            corrected=key in different
            and any(_agrees(value, one.get(key, math.nan)) for one in earlier),
        )
        for key, value in released.items()
    ]
