"""Finds the addresses of computers and of people in free text."""

import ipaddress
import re
from collections.abc import Iterator
from contextlib import suppress

from pipeline.release.privacy.paths import Span

# Not py, md or sh, which end more files than domains.
ENDINGS = (
    "com|org|net|edu|gov|mil|int|io|biz|cloud|tech|aero|local|localdomain|lan|internal|intranet|"
    "corp|arpa|example|ae|ar|at|au|bd|be|bg|br|ca|ch|cl|cn|co|cy|cz|de|dk|dz|ee|eg|es|eu|fi|fr|gh|"
    "gr|hk|hr|hu|ie|il|in|iq|ir|is|it|jo|jp|ke|kr|kz|lb|lk|lt|lu|lv|ma|mt|mx|my|ng|nl|no|nz|pe|ph|"
    "pk|qa|ro|ru|sa|se|sg|si|sk|th|tn|tr|tw|ua|uk|us|uy|ve|vn|za"
)
# These end a file's or a field's name too, so they count only after two labels or more.
DOUBTFUL_ENDINGS = "ai|app|dev|home|id|info|me|pl|pt|rs"
LABEL = r"[a-z0-9][\w-]{0,62}"
URL = re.compile(r"\b[a-z][a-z0-9+]{1,20}://\S+(?<![.,;:!?)\]'\"])", re.IGNORECASE)
DOMAIN = re.compile(
    rf"(?<![\w.-])(?:www\.(?:{LABEL}\.){{1,8}}[a-z]{{2,20}}"
    rf"|(?:{LABEL}\.){{1,8}}(?P<ending>{ENDINGS})|(?:{LABEL}\.){{2,8}}(?:{DOUBTFUL_ENDINGS}))"
    r"(?![\w-]|\.\w)(?::\d{1,5})?(?:/\S*[\w/])?",
    re.IGNORECASE,
)
AT_SIGN = re.compile(r"(?<![\w.+-])(?P<user>[\w.+-]{1,64})@(?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*)")
# After "@", these are a rate, a time or a setting: lipnet@50Hz, hybrid@L0.8.
QUANTITY = re.compile(r"[a-zλω]?-?\d+(?:\.\d+)?[a-z°]{0,5}|[a-zλω]", re.IGNORECASE)
DOTTED_QUAD = re.compile(r"(?<![\w.])(?P<ip>\d{1,3}(?:\.\d{1,3}){3})(?!\w|\.\d)(?P<port>:\d{1,5})?")
VERSION_BEFORE = re.compile(
    r"\b(?:firmware|fw|version|ver|release|build|rev|sdk|v)\W{0,3}(?:(?:is|was|to|from) )?$",
    re.IGNORECASE,
)
ADDRESS_BEFORE = re.compile(r"\b(?:ip|host|server|address|dns|at|gateway)\W{0,3}$", re.IGNORECASE)
# A version is small numbers, as in Motive 3.1.0.2.
LIKE_A_VERSION = re.compile(r"\d(?:\.\d{1,2}){3}")
COLON_GROUPS = re.compile(r"(?<![\w:])[0-9a-f]{0,4}(?::[0-9a-f]{0,4}){2,7}(?![\w:])", re.IGNORECASE)
HARDWARE_ADDRESS = re.compile(
    r"\b[0-9a-f]{2}([:-])(?:[0-9a-f]{2}\1){4}[0-9a-f]{2}\b", re.IGNORECASE
)
CONTEXT_LENGTH = 40


def text_before(match: re.Match[str]) -> str:
    """Return the few words that lead up to a match."""
    return match.string[max(0, match.start() - CONTEXT_LENGTH) : match.start()]


def _is_domain(match: re.Match[str]) -> bool:
    # In "windy.It fell", a space is missing.
    starts_a_sentence = (match["ending"] or "").istitle() and match[0].count(".") == 1
    return not starts_a_sentence


def _is_account(match: re.Match[str]) -> bool:
    is_model_alias = text_before(match).endswith("models:/")
    return not is_model_alias and not QUANTITY.fullmatch(match["host"])


def _is_ipv4(match: re.Match[str]) -> bool:
    if max(map(int, match["ip"].split("."))) > 255:
        return False
    before = text_before(match)
    if match["port"] or match["ip"].startswith("192.168.") or ADDRESS_BEFORE.search(before):
        return True
    return not (VERSION_BEFORE.search(before) or LIKE_A_VERSION.fullmatch(match["ip"]))


def _is_ipv6(match: re.Match[str]) -> bool:
    with suppress(ValueError):
        ipaddress.IPv6Address(match[0])
        # Python's slices, such as 1::2, are valid ones too.
        return any(len(group) == 4 for group in match[0].split(":"))
    return False


def find_addresses(text: str) -> Iterator[Span]:
    """Yield each URL, domain, e-mail address, account, and IP or hardware address."""
    for pattern in (URL, HARDWARE_ADDRESS):
        yield from (match.span() for match in pattern.finditer(text))
    checks = {
        DOMAIN: _is_domain,
        AT_SIGN: _is_account,
        DOTTED_QUAD: _is_ipv4,
        COLON_GROUPS: _is_ipv6,
    }
    for pattern, is_private in checks.items():
        yield from (match.span() for match in pattern.finditer(text) if is_private(match))
