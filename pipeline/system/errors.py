"""The errors of a job whose input was good, but which could not finish."""

RESUME = "run the same command again to resume"


class JobFailed(Exception):
    """The input was good, but the job could not finish. The message says what to do.

    Examples:
        >>> import lipflight, pathlib
        >>> _ = pathlib.Path("mlflow.db").write_text("This is no database.")
        >>> try:
        ...     lipflight.compare()
        ... except lipflight.JobFailed as error:
        ...     print(str(error).split(" the store")[0])
        MLflow could not use
    """


class StoreFailed(JobFailed):
    """The MLflow store cannot be used. A job that does not need it goes on without it."""
