"""The error for good input that could not be worked through."""

RESUME = "run the same command again to resume"


class JobFailed(Exception):
    """The input was good, but the job could not finish. The message says what to do."""
