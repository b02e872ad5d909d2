"""Makes a command of a job, with a flag for each field of its options."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from flight.settings import SWITCH_TYPES, Settings
from pipeline.jobs.outcome import Outcome, results_apart
from pipeline.options import REPEATED_FLAGS
from pipeline.options.config import Given
from pipeline.reports.tables import as_text

Job = Callable[..., Outcome]
OTHER_SPELLINGS = {"license": ["--licence"]}


def _parameter(name: str, kind: Any, option: Any, default: Any = None) -> inspect.Parameter:
    annotation = Annotated[kind, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _flag(name: str, field: FieldInfo, show_default: bool) -> inspect.Parameter:
    """Return a flag that passes its text on: the settings parse flags and files alike."""
    default = field.default
    shown = show_default and default not in (None, "", ()) and default is not False
    help_text = f"{field.description} [default: {as_text(default)}]" if shown else field.description
    if field.annotation in SWITCH_TYPES:
        return _parameter(name, bool | None, typer.Option(help=help_text, show_default=False))
    kinds = (field.annotation, *get_args(field.annotation))
    choices = next((get_args(kind) for kind in kinds if get_origin(kind) is Literal), ())
    spellings = ["--" + name.replace("_", "-"), *OTHER_SPELLINGS.get(name, ())]
    option = typer.Option(*spellings, help=help_text, metavar="|".join(choices) or "VALUE")
    return _parameter(name, list[str] | None if name in REPEATED_FLAGS else str | None, option)


def command(
    group: typer.Typer,
    name: str,
    options: type[Settings] | None = None,
    *,
    show_defaults: bool = True,
) -> Callable[[Job], Job]:
    """Register a job, with `--json` and, given `options`, their flags and `--config`."""
    fields = options.model_fields if options else {}

    def register(job: Job) -> Job:
        def run(as_json: bool, **arguments: Any) -> int:
            if options:
                typed = {key: arguments.pop(key) for key in fields}
                flags = {key: value for key, value in typed.items() if value not in (None, [])}
                arguments["given"] = Given.read(arguments.pop("config") or [], flags)
            with results_apart(as_json):
                outcome = job(**arguments)
            return outcome.show(as_json)

        own = inspect.signature(job).parameters
        parameters = [value for key, value in own.items() if key != "given"]
        parameters += [_flag(key, field, show_defaults) for key, field in fields.items()]
        if options:
            config = typer.Option(
                metavar="FILE.yaml", help="Options in a file. Flags and later files win."
            )
            parameters.append(_parameter("config", list[Path] | None, config))
        as_json = typer.Option("--json", help="Print one JSON object, and nothing else.")
        parameters.append(_parameter("as_json", bool, as_json, default=False))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        group.command(name, help=job.__doc__)(run)
        return job

    return register
