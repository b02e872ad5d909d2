"""Reads what another program hands over. A bad number becomes NaN."""

import math
from numbers import Real
from typing import Any

import numpy as np

from flight.conventions import UNKNOWN, Floats, Planar
from flight.errors import InputError


def number_of(value: Any, name: str) -> float:
    """Return a finite float, or NaN. Raises `InputError` unless it is a number or None."""
    try:
        number = math.nan if value is None else float(value)
    except OverflowError:
        return math.nan
    except (TypeError, ValueError):
        raise InputError(f"{name} takes numbers, and not a {type(value).__name__}.") from None
    return number if math.isfinite(number) else math.nan


def numbers_of(value: Any, name: str, sizes: tuple[int, ...]) -> list[float]:
    """Return finite floats or NaNs. None, or a lone NaN, stands for the first of `sizes` NaNs.

    Raises:
        InputError: It is not a sequence of numbers, of one of these sizes.
    """
    try:
        items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
        if len(items) in sizes:
            return [number_of(item, name) for item in items]
    except TypeError:
        if value is None or (isinstance(value, Real) and math.isnan(number_of(value, name))):
            return [math.nan] * sizes[0]
    raise InputError(
        f"{name} takes {' or '.join(map(str, sizes))} numbers; give a tuple, a list or an array."
    )


class Reader:
    """Reads a loop's arguments. A mistake in the program shows in its first call, on the ground.

    Attributes:
        is_strict: Whether a wrong type or size raises `InputError`, or is read as NaN.
    """

    def __init__(self) -> None:
        self.is_strict = True

    def number(self, value: Any, name: str) -> float:
        """Return a finite float, or NaN."""
        return math.nan if value is None else self._numbers((value,), name, (1,))[0]

    def pair(self, value: Any, name: str) -> Planar:
        """Return (x, y) as x + iy."""
        return UNKNOWN if value is None else complex(*self._numbers(value, name, (2,)))

    def point(self, value: Any, name: str) -> list[float]:
        """Return (x, y) or (x, y, z) as three floats."""
        if value is None:
            return [math.nan] * 3
        return [*self._numbers(value, name, (2, 3)), math.nan][:3]

    def _numbers(self, value: Any, name: str, sizes: tuple[int, ...]) -> list[float]:
        try:
            return numbers_of(value, name, sizes)
        except InputError:
            if self.is_strict:
                raise
            return [math.nan] * sizes[0]


def pair_of(vector: Planar) -> Floats:
    """Return x + iy as the array (x, y)."""
    return np.array((vector.real, vector.imag))


def within(vector: Planar, limit: float) -> Planar:
    """Return the vector, or `UNKNOWN` if a part of it is NaN or beyond the limit."""
    return vector if abs(vector.real) <= limit and abs(vector.imag) <= limit else UNKNOWN
