"""Keeps users' text from becoming Markdown or HTML."""

import html
import re


def markdown_text(text: str) -> str:
    """Return text for one line or table cell of Markdown."""
    plain = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\`*_\[\]|~$@]|(?<=\w):(?=//)|(?<=www)\.|^[#+=-]", r"\\\g<0>", plain)
