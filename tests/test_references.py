"""The bibliography and its citations agree."""

import re

from tests.support import ROOT

BIBLIOGRAPHY = ROOT / "docs/references.md"
KEY = r"[A-Z][A-Za-z]+(?:19|20)\d\d"
LISTED = re.findall(rf"^- \[({KEY})\] ", BIBLIOGRAPHY.read_text(), re.MULTILINE)
FOLDERS = ("analysis", "benchmarks", "flight", "lipflight", "pipeline")
CODE = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]


def keys_in(text):
    brackets = re.findall(rf"\[({KEY}\b[^\]]*)\]", text)
    return set(re.findall(rf"\b{KEY}\b", " ".join(brackets)))


def test_a_citation_may_name_a_chapter_or_several_sources():
    text = "[Ljung1999, chapter 13] and [Kuo1996,\n Anil2019], but not x[k] or Bebop2020"
    assert keys_in(text) == {"Ljung1999", "Kuo1996", "Anil2019"}


def test_each_entry_has_a_key_of_its_own():
    assert len(set(LISTED)) == BIBLIOGRAPHY.read_text().count("\n- ")


def test_every_cited_key_is_listed():
    unlisted = {
        (str(path.relative_to(ROOT)), key)
        for path in CODE + PAGES
        for key in keys_in(path.read_text()).difference(LISTED)
    }
    assert unlisted == set()


def test_every_entry_is_cited_beside_the_code():
    cited = {key for path in CODE for key in keys_in(path.read_text())}
    assert set(LISTED) - cited == set()
