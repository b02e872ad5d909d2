"""Our packages have common names, and a user's file of the same name comes first."""

import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("analysis", "flight", "pipeline")


def _place_of(package: str) -> str | None:
    """Return the file or the folder that importing the name gives."""
    if module := sys.modules.get(package):
        folders = getattr(module, "__path__", ())
        return getattr(module, "__file__", None) or next(iter(folders), None)
    spec = find_spec(package)
    return spec.origin if spec else None


def check_not_hidden() -> None:
    """Raise `ImportError` with one line, which names the file that hides one of ours."""
    for package in PACKAGES:
        place, ours = _place_of(package), Path(__file__).parent.parent / package / "__init__.py"
        if place and Path(place).resolve() != ours.resolve():
            raise ImportError(
                f"{Path(place).absolute()} hides lipflight's own package {package!r}; rename it, "
                "or work in another folder."
            )
