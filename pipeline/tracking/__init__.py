"""Records runs in MLflow, and reads them back.

`location` and `access` work without importing MLflow, which takes seconds. `store` opens it, and
`run` writes one run. All calls go through `MlflowClient`: the fluent API keeps one global run, with
which a nested run can overwrite its parent.
"""

__all__: list[str] = []
