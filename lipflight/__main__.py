"""`python -m lipflight` is `lipflight`."""

import sys

from pipeline.cli import main

sys.exit(main())
