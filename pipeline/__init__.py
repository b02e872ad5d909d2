"""Everything that faces the user: commands, configuration, importers and MLflow.

A layer imports only from those below it:

- `cli`: the commands and their flags.
- `jobs`: what a command adds to its Python call, which is printing and recording.
- `batch`: the analysis of many logs in parallel.
- `api`: the Python calls, which check the options and do the work.
- `sweep`, `release`, `paper`: tuning, datasets, and the paper's experiments.
- `flying`: a flight's plan, preflight checks, rehearsal and take-off.
- `weights`: training, and stored weights.
- `tracking`: the MLflow store.
- `reports`, `importers`: what a reader sees, and other programs' files.
- `stages`: each analysis as metrics, figures and sentences.
- `options`: each command's options, and config files.
- `system`: files, progress and worker processes.
"""

__all__: list[str] = []
