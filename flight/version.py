"""The version of the code, as logs and runs record it."""

import subprocess
from functools import cache
from pathlib import Path

__version__ = "0.1.0"


@cache
def code_version() -> str:
    """Return the release, followed in a git checkout by the commit and whether it was edited."""
    root = Path(__file__).resolve().parent.parent
    if not (root / ".git").exists():
        return __version__
    describe = ["git", "describe", "--always", "--dirty=.dirty", "--abbrev=12", "--exclude=*"]
    try:
        done = subprocess.run(describe, cwd=root, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return __version__
    return f"{__version__}+g{done.stdout.strip()}"
