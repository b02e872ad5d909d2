"""Flight logs: Parquet files with a row every 20 ms. docs/logs.md explains the columns.

`schema` defines a log, `journal` records one in flight, and `files` reads and writes one.
"""

from flight.log.files import read_log
from flight.log.schema import FlightLog

__all__ = ["FlightLog", "read_log"]
