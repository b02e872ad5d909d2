"""Everything that faces the user: commands, configuration, importers and MLflow."""

__all__: list[str] = []
