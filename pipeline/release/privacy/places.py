"""Finds places on the globe in free text."""

import re
from collections.abc import Iterator

from pipeline.release.privacy.addresses import text_before
from pipeline.release.privacy.paths import Span

# Four decimals are about 10 m.
PAIR = re.compile(
    r"(?<![\w.])(?P<lead>[NS] ?)?(?P<first>[-+]?\d{1,3}\.\d{4,})(?P<mark>°? ?[NS]\b|°)?"
    r"[,;/ ]{1,3}(?:[EW] ?)?(?P<second>[-+]?\d{1,3}\.\d{4,})(?:°? ?[EW]\b|°)?"
)
NAMED = re.compile(
    r"(?<![a-z])(?:(?:latitude|longitude|lng)(?:_deg)?[\"' =:]{1,4}[-+]?\d{1,3}[.,]\d+"
    r"|(?:lat|lon|long)(?:_deg)?\.?[\"' =:]{1,4}[-+]?\d{1,3}[.,]\d{2,}(?!\d| ?(?:m|s|ms)\b))",
    re.IGNORECASE,
)
WITH_HEMISPHERE = re.compile(
    r"\b\d{1,3}° ?\d{1,2}(?:\.\d+)?['′] ?(?:[\d.]{1,24}(?:[\"″]|'')? ?)?[NSEW]\b"
    r"|\b\d{1,3}\.\d{2,} ?° ?[NSEW]\b"
)
QUANTITY_BEFORE = re.compile(
    r"\b(?:gains?|k[pid]?|weights?|poles?|zeros?|rms|errors?|offsets?|bias(?:es)?|trims?|scales?|"
    r"coefficients?|reference|rates?|tau|gamma|values?|means?|std|frequencies|tones|times?|[γτλ])"
    r"(?: (?:of|are|were|to|at))?\W{0,4}$",
    re.IGNORECASE,
)
UNIT_AFTER = re.compile(r"[)\]]? ?(?:m|mm|cm|s|ms|Hz|rad|V|kg|%)(?![a-z])")
MAX_LONGITUDE_DEG, MAX_LATITUDE_DEG = 180, 90
# Within this many degrees of (0, 0) there is only sea, and most gains are this small.
OPEN_SEA_DEG = 4.5


def _is_place(match: re.Match[str]) -> bool:
    if match["lead"] or (match["mark"] or "").endswith(("N", "S")):
        return True
    smaller, larger = sorted(abs(float(match[name])) for name in ("first", "second"))
    on_land = smaller <= MAX_LATITUDE_DEG and OPEN_SEA_DEG < larger <= MAX_LONGITUDE_DEG
    has_unit = UNIT_AFTER.match(match.string, match.end())
    is_round = match["first"].endswith("000") and match["second"].endswith("000")
    return on_land and not (has_unit or is_round or QUANTITY_BEFORE.search(text_before(match)))


def find_places(text: str) -> Iterator[Span]:
    """Yield each latitude and longitude."""
    yield from (match.span() for match in PAIR.finditer(text) if _is_place(match))
    for pattern in (NAMED, WITH_HEMISPHERE):
        yield from (match.span() for match in pattern.finditer(text))
