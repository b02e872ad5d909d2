"""A Sphinx extension that writes the reference from the code, below the text of four pages.

Each function imports what it describes, so a build without these pages loads none of lipflight.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from docs.site.job_metrics import JOB_METRICS

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("lipflight", "flight", "analysis", "pipeline")
# What a page tells the reader of its plain Markdown, and the site leaves out.
ONLY_IN_MARKDOWN = re.compile(r"<!-- not on the site -->.*?<!-- end -->", re.DOTALL)
# A command with more options than this is not repeated by the commands that take them all.
MAX_REPEATED_OPTIONS = 10
# The metrics are listed by topic. Each of these keys is the first of its topic.
METRIC_TOPICS = {
    "duration_s": "The log's quality",
    "certified": "The gain and the certificate",
    "forward_gain": "The identified model",
    "replay_max_diff": "Replays",
    "nugap": "The ν-gap",
    "rms_model": "How the flight went",
    "cleared": "A rehearsal",
    "tick_p50_ms": "Timing and links",
}
# The reference shows the members that a class inherits, except from these.
FOREIGN_BASES = "BaseException, BaseModel, Module, tuple"


class Option(NamedTuple):
    """A row of a command's table, in Markdown."""

    flags: str
    default: str
    meaning: str


def _escaped(text: str) -> str:
    """Return plain text as Markdown. Its backticks still mark code."""
    return re.sub(r"(`[^`]*`)|([][*_<\\])", lambda found: found[1] or "\\" + found[2], text)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rows = [header, ["---"] * len(header), *rows]
    lines = ("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows)
    return "```{table}\n:class: reference-table\n\n" + "\n".join(lines) + "\n```"


def _commands(group: Any, name: str) -> Iterator[tuple[str, Any]]:
    for word, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{name} {word}")
        else:
            yield f"{name} {word}", command


def _link(command_name: str) -> str:
    return f"[`{command_name.removeprefix('lipflight ')}`](#{command_name.replace(' ', '-')})"


def _option(parameter: Any) -> Option:
    # The flags pass their text on to the settings, so the default stands only in the help.
    meaning, _, default = parameter.help.partition(" [default: ")
    default = default.removesuffix("]")
    meaning = _escaped(meaning)
    if "|" in (parameter.metavar or ""):
        meaning += " One of " + ", ".join(f"`{x}`" for x in parameter.metavar.split("|")) + "."
    flags = ", ".join(f"`{flag}`" for flag in parameter.opts + parameter.secondary_opts)
    return Option(flags, "on" if default == "True" else _escaped(default), meaning)


def _usage(name: str, arguments: Sequence[Any]) -> str:
    words = [argument.metavar or argument.name.upper() for argument in arguments]
    explained = [
        f"- `{word}`: {_escaped(argument.help)}"
        for word, argument in zip(words, arguments, strict=True)
        if argument.help
    ]
    return "\n".join([f"```\n{' '.join([name, *words])} [OPTIONS]\n```\n", *explained])


def _option_table(options: Iterable[Option]) -> str:
    return _table(("Option", "Default", "Meaning"), options)


def _options_by_topic(options: dict[str, Option]) -> list[str]:
    """Divide the many options of `fly` as its settings are divided."""
    from flight import settings

    topics = {
        "The controller": settings.ControllerSettings,
        "The room and the task": settings.TaskSettings,
        "The simulator": settings.WorldSettings,
        "Any real vehicle": settings.RealVehicleSettings,
        "PX4 and ArduCopter": settings.MavlinkSettings,
        "Parrot drones": settings.ParrotSettings,
    }
    rest = dict(options)
    tables = [
        f"#### {title}\n\n" + _option_table(rest.pop(k) for k in model.model_fields if k in rest)
        for title, model in topics.items()
    ]
    return [_option_table(rest.values()), *tables]


def commands() -> Iterator[str]:
    """Yield every command with its arguments and its options."""
    import typer

    from pipeline.cli import app

    found = dict(_commands(typer.main.get_command(app), "lipflight"))
    jobs = [(_link(name), _escaped(one.help.partition("\n")[0])) for name, one in found.items()]
    yield "## All commands"
    yield _table(("Command", "Job"), jobs)
    yield "`lipflight --version` prints the version."
    shown: dict[str, dict[str, Option]] = {}
    for name, command in found.items():
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        options = {one.name: _option(one) for one in command.params if one not in arguments}
        yield from (f"### {name}", _escaped(command.help), _usage(name, arguments))
        if like := next((other for other in shown if shown[other].keys() <= options.keys()), None):
            own = [row for key, row in options.items() if row != shown[like].get(key)]
            takes = f"It takes the options of {_link(like)}"
            yield (
                f"{takes}. These are new or differ:\n\n{_option_table(own)}" if own else f"{takes}."
            )
            continue
        if len(options) > MAX_REPEATED_OPTIONS:
            shown[name] = options
        if name == "lipflight fly":
            yield from _options_by_topic(options)
        else:
            yield _option_table(options.values())


def metrics() -> Iterator[str]:
    """Yield every metric with its unit and its meaning."""
    from pipeline.stages.metric_names import METRICS

    topics: dict[str, dict[str, tuple[str, str]]] = {}
    title = ""
    for key, metric in METRICS.items():
        title = METRIC_TOPICS.get(key, title)
        topics.setdefault(title, {})[key] = metric
    for title, listed in (topics | JOB_METRICS).items():
        rows = [(f"`{key}`", unit, _escaped(meaning)) for key, (unit, meaning) in listed.items()]
        yield from (f"## {title}", _table(("Metric", "Unit", "Meaning"), rows))


def columns() -> Iterator[str]:
    """Yield every column of a log with its unit and its meaning."""
    from flight.log.schema import UNITS
    from pipeline.release.documents import MEANINGS

    names: dict[tuple[str, str], list[str]] = {}
    for name, unit in UNITS.items():
        names.setdefault((unit.replace("^2", "²"), MEANINGS[name][1]), []).append(f"`{name}`")
    rows = [(", ".join(alike), unit, _escaped(text)) for (unit, text), alike in names.items()]
    yield from ("## All columns", _table(("Column", "Unit", "Meaning"), rows))


def public_names() -> Iterator[tuple[str, list[str]]]:
    """Yield each module whose `__all__` has names, and those names, without importing it."""
    for path in (path for name in PACKAGES for path in sorted((ROOT / name).rglob("*.py"))):
        text = path.read_text(encoding="utf-8")
        listed = re.search(r"^__all__\b[^=]*= (\[.*?\])", text, re.DOTALL | re.MULTILINE)
        if listed and (names := ast.literal_eval(listed[1])):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            yield module.removesuffix(".__init__"), names


def python() -> Iterator[str]:
    """Yield autodoc's directive for every public name: the functions, and then the classes."""
    homes: dict[str, str] = {}
    for module, names in public_names():
        yield f"## `{module}`"
        for name in sorted(names, key=lambda name: name[0].isupper()):
            home = homes.setdefault(name, module)
            if home != module:
                yield f"`{name}` is the same as {{py:obj}}`{home}.{name}`."
                continue
            members = f"\n   :members:\n   :inherited-members: {FOREIGN_BASES}"
            members += "\n   :exclude-members: model_config"
            kind, flags = ("class", members) if name[0].isupper() else ("function", "")
            # Only lipflight makes a result, so its arguments are of no use to a reader.
            signature = "()" if name.endswith("Result") else ""
            directives = f".. currentmodule:: {module}\n\n.. auto{kind}:: {name}{signature}{flags}"
            yield f"```{{eval-rst}}\n{directives}\n```"


PAGES = {
    "docs/commands": commands,
    "docs/metrics": metrics,
    "docs/logs": columns,
    "docs/python": python,
}


def _append_reference(app: Any, page: str, source: list[str]) -> None:
    if page in PAGES:
        source[0] = "\n\n".join([ONLY_IN_MARKDOWN.sub("", source[0]), *PAGES[page](), ""])


def _adapt_docstring(
    app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Link the pages that a docstring names, and keep |x| from being read as a substitution."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = bool(line) and (in_example or line.lstrip().startswith(">>>"))
        if not in_example:
            escaped = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or "\\|", line)
            lines[number] = re.sub(r"(?<![`\w/])(docs/[\w-]+)\.md", r":doc:`/\1`", escaped)


def setup(app: Any) -> None:
    app.connect("source-read", _append_reference)
    app.connect("autodoc-process-docstring", _adapt_docstring)
