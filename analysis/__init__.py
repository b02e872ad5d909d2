"""Pure functions from flight logs to frozen results."""
