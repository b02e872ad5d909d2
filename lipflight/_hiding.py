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


def _is_command() -> bool:
    """Whether Python was started as `lipflight`, or by `python -m lipflight`."""
    program = sys.argv[0] if sys.argv else ""
    return Path(program).stem == "lipflight" or sys.orig_argv[1:3] == ["-m", "lipflight"]


def check_not_hidden() -> None:
    """Name the file that hides one of ours, in an `ImportError` or as the command's last word."""
    for package in PACKAGES:
        place, ours = _place_of(package), Path(__file__).parent.parent / package / "__init__.py"
        if not place or Path(place).resolve() == ours.resolve():
            continue
        message = (
            f"{Path(place).absolute()} hides lipflight's own package {package!r}; rename it, or "
            "take its folder off Python's path."
        )
        if _is_command():
            print(f"lipflight: {message}", file=sys.stderr)
            sys.exit(2)
        raise ImportError(message)
