"""Flight logs: Parquet files with a row every 20 ms."""

from flight.log.files import read_log
from flight.log.schema import FlightLog

__all__ = ["FlightLog", "read_log"]
