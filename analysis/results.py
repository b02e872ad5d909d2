"""Results by axis, with a reason wherever the data supports none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Generic, TypeVar

from flight.conventions import AXES

Result = TypeVar("Result", covariant=True)
Derived = TypeVar("Derived")


class Unsupported(Exception):
    """The data cannot support a result. The message completes "The x axis …"."""


@dataclass(frozen=True)
class PerAxis(Generic[Result]):
    """Each axis is in exactly one of `found` and `skipped`."""

    found: Mapping[str, Result]
    skipped: Mapping[str, str]

    @property
    def reasons(self) -> str:
        """Why each skipped axis has no result, in one line."""
        return "; ".join(f"{axis} {why}" for axis, why in self.skipped.items())

    def derive(self, compute: Callable[[str, Result], Derived]) -> "PerAxis[Derived]":
        """Compute a further result for each axis that has this one."""

        def compute_if_found(axis: str) -> Derived:
            if axis in self.skipped:
                raise Unsupported(self.skipped[axis])
            return compute(axis, self.found[axis])

        return per_axis(compute_if_found)


def per_axis(compute: Callable[[str], Derived]) -> PerAxis[Derived]:
    """Compute a result for each axis, and keep the reason where there is none."""
    found, skipped = {}, {}
    for axis in AXES:
        try:
            found[axis] = compute(axis)
        except Unsupported as reason:
            skipped[axis] = str(reason)
    return PerAxis(MappingProxyType(found), MappingProxyType(skipped))
