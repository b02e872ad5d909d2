"""A licence: an SPDX id, or the address of its text."""

import re

from packaging.licenses import InvalidLicenseExpression, canonicalize_license_expression

from flight.errors import InputError

WEB_ADDRESS = re.compile(r"https?://\S+")
# The Citation File Format 1.2.0 knows only the ids of 2021. These usual ones are among them.
KNOWN_TO_CFF = re.compile(
    r"CC-BY(-NC)?(-SA|-ND)?-[34]\.0|CC0-1\.0|ODbL-1\.0|ODC-By-1\.0|PDDL-1\.0|MIT|Apache-2\.0|"
    r"BSD-[23]-Clause|CDLA-(Permissive|Sharing)-1\.0|[AL]?GPL-3\.0-(only|or-later)|MPL-2\.0"
)


def is_web_address(text: str) -> bool:
    """Whether a text is an http or https URL."""
    return bool(WEB_ADDRESS.fullmatch(text))


def checked_licence(text: str | None) -> str | None:
    """Return what the user gave, with an id spelt as SPDX spells it."""
    if text is None or is_web_address(text):
        return text
    try:
        if len(text.split()) == 1:
            return str(canonicalize_license_expression(text)).strip("()")
    except InvalidLicenseExpression:
        pass
    raise InputError(
        f"--license {text[:60]!r} is not known; give an SPDX id such as CC-BY-4.0, or a URL."
    )


def licence_url(licence: str | None) -> str | None:
    """Return where a licence's text is. A lab's own `LicenseRef-` has no known address."""
    if not licence or licence.startswith("LicenseRef-"):
        return None
    return (
        licence if is_web_address(licence) else f"https://spdx.org/licenses/{licence.rstrip('+')}"
    )


def cff_entry(licence: str | None) -> dict[str, str | None]:
    """Return the licence as CITATION.cff can hold it."""
    if licence and KNOWN_TO_CFF.fullmatch(licence):
        return {"license": licence}
    return {"license-url": licence_url(licence)}
