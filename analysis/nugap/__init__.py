"""Vinnicombe's ν-gap: exact between two systems, and estimated from a flight."""

from analysis.nugap.estimate import estimate_nu_gap
from analysis.nugap.exact import nu_gap

__all__ = ["estimate_nu_gap", "nu_gap"]
