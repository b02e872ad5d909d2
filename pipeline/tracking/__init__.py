"""MLflow, through its client: with the fluent API's global run, children overwrite parents."""

__all__: list[str] = []
