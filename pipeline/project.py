"""Starts `lipflight` from an `MLproject` entry point, as if the user had typed it."""

import os
import sys
from collections.abc import Iterator, Sequence

BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def _caller_folder() -> str:
    """Return the folder in which `mlflow run` was typed.

    MLflow starts an entry point in the project's folder, so the user's relative paths would point
    elsewhere. The folder is that of the nearest ancestor process without this run's MLFLOW_RUN_ID.
    """
    import psutil

    run_id = os.environ.get("MLFLOW_RUN_ID")
    try:
        for ancestor in psutil.Process().parents() if run_id else ():
            if ancestor.environ().get("MLFLOW_RUN_ID") != run_id:
                return ancestor.cwd()
    except psutil.Error:
        print("lipflight: relative paths start at the project's folder.", file=sys.stderr)
    return os.curdir


def _switches() -> set[str]:
    """Return the flags that take no value."""
    from flight.settings import SWITCH_TYPES
    from pipeline import options
    from pipeline.options.config import flag_of

    models = [model for name, model in vars(options).items() if name.endswith("Options")]
    fields = [item for model in models for item in model.model_fields.items()]
    names = {"json", *(name for name, field in fields if field.annotation in SWITCH_TYPES)}
    return set(map(flag_of, names))


def _translate(words: Sequence[str], positional_count: int) -> Iterator[str]:
    """Turn MLflow's `--key value` pairs into flags. An empty value means the default."""
    pairs = words[1 + positional_count :]
    arguments = list(words[1 : 1 + positional_count])
    switches = _switches()
    yield from words[0].split("-")
    for key, value in zip(pairs[::2], pairs[1::2], strict=True):
        flag = key.replace("_", "-")
        if flag == "--argument":
            arguments.append(value)
        elif flag in ("--runs", "--logs"):
            arguments += filter(None, map(str.strip, value.split(",")))
        elif flag in switches and value.lower() in BOOLEANS:
            if BOOLEANS[value.lower()]:
                yield flag
            elif flag != "--json":
                yield f"--no-{flag[2:]}"
        elif value:
            yield f"{flag}={value}"
    yield "--"
    yield from arguments


def main(words: Sequence[str]) -> int:
    """Run `COMMAND [ARGUMENT] [--key value]...`."""
    try:
        from pipeline.cli import main as lipflight

        os.chdir(_caller_folder())
    except ModuleNotFoundError as error:
        print(
            f"lipflight: {sys.executable} lacks {error.name}; activate the environment that has "
            "lipflight before `mlflow run --env-manager local`.",
            file=sys.stderr,
        )
        return 2
    return lipflight(list(_translate(words, positional_count=(len(words) - 1) % 2)))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
