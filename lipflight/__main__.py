"""The `lipflight` command. It starts here, so that a file that hides one of ours is named."""

import sys

from pipeline.cli import main

if __name__ == "__main__":
    sys.exit(main())
