"""What users stored opens in every later release. The product made these files; never edit them."""

import json
from pathlib import Path

import pytest

from flight.log import read_log
from tests.support import ROOT

FIXTURES = ROOT / "tests/fixtures"


def stored(kind):
    return pytest.mark.parametrize(
        "path", sorted(FIXTURES.glob(f"{kind}-format-*")), ids=lambda p: p.name
    )


@stored("config")
def test_a_config_still_flies(workspace, path):
    settings = read_log(workspace.json("fly", "--config", path, "--duration=1")["log"]).controller
    assert (settings.learning_rate, settings.width) == (3, 4)


@stored("weights")
def test_weights_still_fly(workspace, path):
    log = read_log(workspace.json("fly", "--weights", path, "--duration=1")["log"])
    assert log.metadata.initial_weights == json.loads(path.read_text())["weights"]


@stored("release")
def test_a_release_still_reproduces(workspace, path):
    metrics = workspace.json("release", "reproduce", path)["metrics"]
    assert (metrics["metrics_compared"] > 10, metrics["metrics_different"]) == (True, 0)


@pytest.mark.parametrize(
    "words",
    [
        ["fly", "--config=manifest.json"],
        ["fly", "--weights=manifest.json"],
        ["release", "verify", "."],
    ],
)
def test_a_newer_format_asks_for_an_upgrade(workspace, words):
    Path("manifest.json").write_text('{"format_version": 2}')
    assert "upgrade lipflight" in workspace.refusal(*words)
