"""Fills in the templates."""

from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

TEMPLATES = Path(__file__).with_name("templates")


@cache
def _environment() -> Environment:
    loader = FileSystemLoader(TEMPLATES)
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined)


def render(template: str, **values: object) -> bytes:
    """Return a page. It loads nothing and runs no script, and all its text is escaped."""
    return _environment().get_template(template).render(values).encode()
