"""Everything that faces the user: commands, configuration, importers and MLflow."""
