"""The manual's site: its reference is complete, and a broken link fails its build."""

import re

import pytest
import typer

import lipflight
from docs.site import reference
from docs.site.job_metrics import JOB_METRICS
from flight.log.schema import UNITS
from pipeline import options
from pipeline.cli import app
from pipeline.stages.metric_names import METRICS, split_axis
from tests.support import ROOT, flown

# MyST's own use of Sphinx.
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:myst_parser")

JOB_KEYS = {key for listed in JOB_METRICS.values() for key in listed}
GOOD_FILES = {
    "README.md": "# Title\n\n[γ](docs/one.md#the-gain-γ), [folder](flight), ![](docs/a.svg)\n",
    "CONTRIBUTING.md": "# Contributing\n\n[File](flight/law.py)\n",
    "docs/index.md": (
        "# Manual\n\n## Learn\n\n[One](one.md)\n\n## Do\n\n"
        "## Look up\n\n[Sources](references.md)\n\n"
        "## Understand\n\n[Contributing](../CONTRIBUTING.md)\n"
    ),
    "docs/one.md": "# One\n\n## The gain γ\n\nSee [Ljung1999], [Other2000] and [above](#one).\n",
    "docs/references.md": "# References\n\n- [Ljung1999] L. Ljung.\n",
    "docs/a.svg": '<svg xmlns="http://www.w3.org/2000/svg"/>',
    "flight/law.py": '"""docs/one.md#one explains it."""\n',
}
# The file, what is added to it, and a word of the warning.
MISTAKES = [
    ("docs/one.md", "[Page](no-page.md)", "no-page.md"),
    ("docs/one.md", "[Heading](index.md#no-heading)", "no-heading"),
    ("docs/one.md", "[Own heading](#not-here)", "not-here"),
    ("docs/one.md", "![Image](no-image.png)", "no-image.png"),
    ("docs/one.md", "![Image](http://127.0.0.1/remote.png)", "remote.png"),
    ("docs/one.md", "[File](../../outside.txt)", "outside the repository"),
    ("docs/unlisted.md", "# Not in the index", "unlisted.md"),
    ("README.md", "[Heading](docs/one.md#renamed)", "renamed"),
    ("CONTRIBUTING.md", "[File](flight/moved.py)", "moved.py"),
    ("flight/law.py", "# See docs/gone.md.", "docs/gone.md"),
    ("flight/law.py", "# See docs/one.md#cut.", "docs/one.md#cut"),
]


def first_cells(blocks):
    """Return the names in the first column of every table."""
    cells = re.findall(r"^\| (`.*?) \|", "\n".join(blocks), re.MULTILINE)
    return set(re.findall(r"`([^`]+)`", " ".join(cells)))


def commands_of(group, name="lipflight"):
    for word, command in group.commands.items():
        is_group = hasattr(command, "commands")
        yield from (
            commands_of(command, f"{name} {word}") if is_group else [(f"{name} {word}", command)]
        )


def test_the_reference_gives_each_command_exactly_its_options():
    text = "\n\n".join(reference.commands())
    sections = dict(section.split("\n", 1) for section in text.split("\n### ")[1:])
    commands = dict(commands_of(typer.main.get_command(app)))
    assert sections.keys() == commands.keys()
    for name, command in commands.items():
        borrowed = re.findall(r"It takes the options of \[`(.*?)`", sections[name])
        named = first_cells([sections[name], *(sections[f"lipflight {x}"] for x in borrowed)])
        taken = [one for one in command.params if one.param_type_name == "option"]
        assert named == {flag for one in taken for flag in one.opts + one.secondary_opts}, name
    models = [model for name, model in vars(options).items() if name.endswith("Options")]
    flags = {"--" + key.replace("_", "-") for model in models for key in model.model_fields}
    assert "--lipschitz" in flags
    assert flags <= first_cells([text])
    assert re.search(r"\| `--lipschitz` \| 0.8 \| \w", sections["lipflight fly"])
    assert "`--workers`" in sections["lipflight rehearse"]
    assert "[default" not in text


def test_the_reference_has_every_metric_column_and_public_name():
    assert first_cells(reference.metrics()) == METRICS.keys() | JOB_KEYS
    assert reference.METRIC_TOPICS.keys() <= METRICS.keys()
    assert first_cells(reference.columns()) == UNITS.keys()
    described = re.findall(r"\.\. auto\w+:: (\w+)", "\n".join(reference.python()))
    assert {*lipflight.__all__, "Mrac", "TorchLipNet", "nu_gap", "main"} <= set(described)


def test_the_metrics_of_other_jobs_are_those_in_the_source():
    source = "".join(path.read_text() for path in (ROOT / "pipeline").rglob("*.py"))
    composed = {key for key in JOB_KEYS if key.startswith(("best_", "passed_"))}
    assert [key for key in JOB_KEYS - composed if not re.search(f'"{key}("|_{{)', source)] == []
    assert set(re.findall(r'"(curve_\w+)_\{axis\}"', source)) <= JOB_KEYS
    log = flown(adapt="none", duration=10)
    swept = lipflight.sweep(log, adapt="hybrid", lipschitz=0.5, seeds=1, draws=1, workers=1)
    own = {split_axis(key)[0] for key in swept.metrics} - METRICS.keys()
    assert own == JOB_METRICS["A sweep"].keys() - {"relative_error", "whatif_jitter"}


def build(folder, files):
    """Build these files with the manual's settings. Return the exit code."""
    sphinx = pytest.importorskip("sphinx.cmd.build")
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    words = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs/site"]
    return sphinx.main([*map(str, words), str(folder), str(folder / "build")])


def test_sound_pages_make_a_site_that_needs_no_network(tmp_path, capsys):
    assert build(tmp_path, GOOD_FILES) == 0, capsys.readouterr().err
    html = (tmp_path / "build/docs/one.html").read_text()
    assert re.findall(r'class="caption-text">(.*?)<', html) == ["Learn", "Look up", "Understand"]
    assert re.findall(r'href="references.html#(\w+)"', html) == ["Ljung1999"]
    assert 'id="Ljung1999"' in (tmp_path / "build/docs/references.html").read_text()
    assert not re.search(r"<(script|link|img)\b[^>]*//", html)


def test_each_broken_link_is_a_warning_that_fails_the_build(tmp_path, capsys):
    (tmp_path / "outside.txt").touch()
    files = dict(GOOD_FILES)
    for name, mistake, _ in MISTAKES:
        files[name] = f"{files.get(name, '')}\n{mistake}\n"
    assert build(tmp_path / "checkout", files) == 1
    warnings = capsys.readouterr().err
    assert [word for _, _, word in MISTAKES if word not in warnings] == []
    assert warnings.count("WARNING") == len(MISTAKES)
