"""The ν-gap between two linear systems."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from flight.conventions import Complexes, Floats

CANCELLATION_TOLERANCE = 1e-9
MAX_PHASE_STEP_RAD = 0.2
MAX_REFINEMENTS = 40


@dataclass(frozen=True)
class _Fraction:
    """P = n/d, with both polynomials padded to the same length."""

    numerator: Floats
    denominator: Floats
    discrete: bool

    def graph(self, frequency: Floats) -> Complexes:
        """Return (n, d) scaled to unit length, at s = jω or z = exp(jω)."""
        polynomials = (self.numerator, self.denominator)
        if self.discrete:
            pair = np.array([np.polyval(p, np.exp(1j * frequency)) for p in polynomials])
        else:
            # Above 1 rad/s, work in 1/s: nothing overflows, and ω = ∞ is an ordinary point.
            slow, fast = 1j * np.minimum(frequency, 1), -1j / np.maximum(frequency, 1)
            turn = 1j ** (len(self.numerator) - 1)
            pair = np.where(
                frequency <= 1,
                [np.polyval(p, slow) for p in polynomials],
                [turn * np.polyval(p[::-1], fast) for p in polynomials],
            )
        return np.asarray(pair / np.hypot(*np.abs(pair)))

    def features(self) -> Complexes:
        """Return, in the s-plane, the roots near which the graph can turn quickly."""
        n, d = self.numerator, self.denominator
        roots = np.concatenate([np.roots(p) for p in (n, d, d + n, d - n)]).astype(complex)
        roots = roots[roots != 0]
        return np.asarray(np.log(roots) if self.discrete else roots)


def _fraction(system: Any, discrete: bool) -> _Fraction:
    import control

    if not system.issiso():
        raise ValueError(
            f"nu_gap takes one input and one output, not {system.ninputs} and {system.noutputs}; "
            "compare one axis at a time"
        )
    transfer = control.tf(system)
    numerator, denominator = (np.array(p[0][0], float) for p in (transfer.num, transfer.den))
    if not np.isfinite(np.r_[numerator, denominator]).all():
        raise ValueError("nu_gap needs systems with finite coefficients")
    if not numerator.any():
        denominator = np.ones(1)
    # A shared stable factor changes nothing; any other would upset the winding number.
    for pole in np.roots(denominator):
        if pole.imag < 0 or (abs(pole) - 1 if discrete else pole.real) < -CANCELLATION_TOLERANCE:
            continue
        scale = np.polyval(np.abs(np.polyder(numerator)), abs(pole)) * abs(pole)
        zeros = np.roots(numerator)
        vanishes = abs(np.polyval(numerator, pole)) <= 1e-12 * scale
        if vanishes and np.abs(zeros - pole).min(initial=np.inf) <= 1e-7 * abs(pole):
            factor = np.poly([pole, pole.conjugate()] if pole.imag else [pole]).real
            numerator, denominator = (np.polydiv(p, factor)[0] for p in (numerator, denominator))
    length = max(len(numerator), len(denominator))
    n, d = (np.pad(p, (length - len(p), 0)) for p in (numerator, denominator))
    return _Fraction(n, d, discrete)


def _frequency_grid(first: _Fraction, second: _Fraction) -> Floats:
    roots = np.r_[first.features(), second.features()]
    sizes = np.r_[np.abs(roots[roots != 0]), 1.0]
    top = np.pi if first.discrete else 1e4 * sizes.max()
    offsets = np.r_[-np.geomspace(0.05, 100, 30), 0, np.geomspace(0.05, 100, 30)]
    near_roots = (np.abs(roots.imag)[:, None] + np.outer(np.abs(roots.real), offsets)).ravel()
    grid = np.r_[0, np.geomspace(1e-4 * sizes.min(), top, 2000), near_roots]
    if first.discrete:
        grid = np.r_[grid, np.linspace(0, top, 50 * len(first.numerator) + 500)]
    return np.unique(grid[(grid >= 0) & (grid <= top)])


def nu_gap(p1: Any, p2: Any) -> float:
    """Return the ν-gap, in [0, 1], between two python-control systems.

    It is the peak over frequency of the chordal distance |P1 − P2| / √((1 + |P1|²)(1 + |P2|²)) if
    the winding condition holds, and 1 otherwise. Poles on the stability boundary and delays are
    allowed.

    Raises:
        ValueError: A system has several inputs or outputs, or the time bases differ.

    Examples:
        >>> import control
        >>> round(nu_gap(control.tf(1, [1, 0]), control.tf(2, [1, 0])), 4)
        0.3333
    """
    import control

    try:
        discrete = bool(control.common_timebase(p1.dt, p2.dt))
    except ValueError as error:
        raise ValueError(
            f"nu_gap needs one time base, not dt = {p1.dt} and {p2.dt}; sample both alike"
        ) from error
    first, second = _fraction(p1, discrete), _fraction(p2, discrete)

    def distance(frequency: Floats) -> Floats:
        (n1, d1), (n2, d2) = first.graph(frequency), second.graph(frequency)
        return np.asarray(np.abs(n1 * d2 - n2 * d1))

    grid = _frequency_grid(first, second)
    ends = np.array([] if discrete else [np.inf])
    for _ in range(MAX_REFINEMENTS):
        closed = np.r_[grid, ends]
        overlap = np.sum(second.graph(closed).conj() * first.graph(closed), axis=0)
        if np.abs(overlap).min() < 1e-9:
            return 1.0
        turns = np.angle(overlap[1:] / overlap[:-1])
        coarse = np.flatnonzero(np.abs(turns[: len(grid) - 1]) > MAX_PHASE_STEP_RAD)
        if not len(coarse):
            break
        grid = np.union1d(grid, (grid[coarse] + grid[coarse + 1]) / 2)
    # The winding condition: over half the boundary, n2*·n1 + d2*·d1 may turn only by what the
    # difference in degree accounts for.
    extra_degree = len(first.numerator) - len(second.numerator)
    if abs(turns.sum() - extra_degree * (np.pi if discrete else np.pi / 2)) > 1:
        return 1.0
    values = distance(grid)
    peak = float(distance(np.r_[grid, ends]).max())
    summits = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    for index in summits[np.argsort(values[summits])[-10:]]:
        low, span = grid[index - 1], grid[index + 1] - grid[index - 1]
        found = minimize_scalar(
            lambda share, low=low, span=span: -distance(np.array([low + share * span]))[0],
            bounds=(0, 1),
        )
        peak = max(peak, -float(found.fun))
    return min(peak, 1.0)
