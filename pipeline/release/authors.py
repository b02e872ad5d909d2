"""Tells a person from an organisation."""

import re
from typing import NamedTuple

LEGAL_FORM = re.compile(
    r"[ ,](?:(?i:inc|incorporated|ltd|limited|llc|llp|l\.l\.c|plc|corp|corporation|gmbh|pty|pte|"
    r"s\.?r\.?l|s\.p\.a|s\.r\.o|sarl)|Co|AG|AB|AS|ApS|A/S|Oy|BV|NV|SA|SAS|SE|KG|B\.V|N\.V|S\.A|"
    r"S\.A\.S|S\.L|K\.K|e\.V)\.?$"
)
ORGANISATION_WORD = re.compile(
    r"\b(?:universi\w+|institut\w*|istituto|laborato\w+|labs?|department|dept|faculty|school|"
    r"college|cent(?:er|re)|group|team|consortium|foundation|agency|society|company|robotics|"
    r"systems|technolog\w+|research|engineering|aerospace|polytechni\w+|politecnico|hochschule)\b"
    r"|\b(?-i:TU|ETH|EPFL|MIT|NASA|DLR|CNRS|KTH)\b|[&\d]",
    re.IGNORECASE,
)
NAME_SUFFIX = re.compile(r"(?:Jr|Sr|II|III|IV)\.?")


class Author(NamedTuple):
    """Only a person has `given` names; `name` is then the family's."""

    name: str
    given: str = ""
    suffix: str = ""

    def __str__(self) -> str:
        return ", ".join(part for part in self if part)


def parse_author(text: str) -> Author:
    """Read "Family, Given" as a person. As in BibTeX, a name in braces is never split."""
    text = " ".join(text.split())
    if text.startswith("{") and text.endswith("}"):
        return Author(text[1:-1].strip())
    if LEGAL_FORM.search(text) or ORGANISATION_WORD.search(text):
        return Author(text)
    family, *rest = map(str.strip, text.split(","))
    suffixes = [part for part in rest if NAME_SUFFIX.fullmatch(part)]
    given = [part for part in rest if part and part not in suffixes]
    if family and len(given) == 1:
        return Author(family, given[0], " ".join(suffixes))
    return Author(text)


def parse_authors(texts: list[str]) -> list[Author]:
    """Return each author once, as a citation file demands."""
    return [author for author in dict.fromkeys(map(parse_author, texts)) if author.name]
