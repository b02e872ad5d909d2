"""The project's own files agree with each other."""

import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from flight.log.schema import UNITS
from flight.version import __version__
from pipeline.cli import app, releases
from pipeline.release.documents import MEANINGS
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_conda_yaml_lists_the_dependencies():
    pip = yaml.safe_load((ROOT / "conda.yaml").read_text())["dependencies"][-1]["pip"]
    assert pip == ["--constraint requirements.lock", *PROJECT["dependencies"]]


def pins_of(lock):
    lines = (ROOT / lock).read_text().split()
    return {canonicalize_name(name): version for name, version in (x.split("==") for x in lines)}


@pytest.mark.parametrize("lock", ["requirements.lock", "requirements-bebop.lock"])
def test_a_lock_pins_every_dependency_within_its_range(lock):
    pins, extras = pins_of(lock), PROJECT["optional-dependencies"]
    wanted = [line for name in extras if name != "bebop" or name in lock for line in extras[name]]
    for requirement in map(Requirement, PROJECT["dependencies"] + wanted):
        if requirement.name != "lipflight":
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_locks_differ_only_where_olympe_forces_it():
    plain, bebop = pins_of("requirements.lock"), pins_of("requirements-bebop.lock")
    different = {name for name in plain if plain[name] != bebop.get(name)}
    assert different == {"protobuf", "opentelemetry-proto", "databricks-sdk"}


def test_every_command_is_an_entry_point():
    entry_points = yaml.safe_load((ROOT / "MLproject").read_text())["entry_points"]
    names = [command.name for command in app.registered_commands]
    for name in names + [f"release-{command.name}" for command in releases.registered_commands]:
        assert entry_points[name]["command"].split()[3] == name


def test_every_column_has_a_meaning():
    assert UNITS.keys() == MEANINGS.keys()


def test_the_citation_is_valid_and_has_this_version():
    text = (ROOT / "CITATION.cff").read_text()
    assert yaml.safe_load(text)["version"] == __version__
    pytest.importorskip("cffconvert").Citation(text).validate()
