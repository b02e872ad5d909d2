"""What a LOG_OR_RUN_ID argument names."""

import re
import sys
from pathlib import Path

from flight.log import read_log
from pipeline.system.destination import save


def is_run_id(source: str) -> bool:
    """Whether an argument names a run, and not a file."""
    return bool(re.fullmatch("[0-9a-f]{32}", source)) and not Path(source).exists()


def local_log(source: str) -> Path:
    """Return the path of a log, having recovered it from its journal if need be."""
    path = Path(source).expanduser().absolute()
    if path.exists():
        return path
    log = read_log(path)
    print(f"Recovering {path} from its journal ...", file=sys.stderr)
    return save(log, path)
