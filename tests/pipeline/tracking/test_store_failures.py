"""A store that fails costs one line, and never the answer."""

import json
import os
import select
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from flight.log import read_log
from flight.log.files import write_log
from tests.support import PATIENCE_S, flown, free_port, only_failure, start

pytestmark = pytest.mark.usefixtures("blank_figures")

OWN_MOUNTS = ("unshare", "--map-root-user", "--mount")
SHORT_SWEEP = ("--lipschitz=0.5", "--adapt=hybrid", "--seeds=1", "--draws=1", "--workers=1")


@pytest.fixture
def log(workspace):
    path = Path("logs/a.parquet")
    path.parent.mkdir()
    write_log(flown(adapt="none", duration=10), path)
    return path


def after_mounting(script, *words, cwd):
    """Run lipflight where the script's mounts hold, and nowhere else."""
    if sys.platform != "linux" or subprocess.run([*OWN_MOUNTS, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    command = f"{script} && lipflight {shlex.join(map(str, words))}"
    process = start(*OWN_MOUNTS, "sh", "-c", command, cwd=cwd)
    out, err = process.communicate(timeout=PATIENCE_S)
    return process.returncode, out, err


@pytest.mark.integration
@pytest.mark.parametrize("has_store", [True, False])
def test_a_read_only_archive_gives_its_verdict(workspace, log, tmp_path_factory, has_store):
    if not has_store:
        Path("mlflow.db").unlink()
    report = tmp_path_factory.mktemp("elsewhere") / "report.html"
    script = 'mount --bind "$PWD" "$PWD" && mount -o remount,ro,bind "$PWD" && cd "$PWD"'
    code, out, err = after_mounting(script, "analyze", log, "--out", report, cwd=workspace.folder)
    assert (code, out.startswith("Verdict: L = 0.8 is certified")) == (1, True)
    assert "is certified" in report.read_text()
    assert "read-only" in only_failure(err)


@pytest.mark.integration
@pytest.mark.parametrize("free_kb", [0, 600])
def test_a_full_disk_is_called_full_and_costs_no_log(workspace, free_kb):
    """The database fills first, or else the folder of the runs' files does."""
    size_kb = Path("mlflow.db").stat().st_size // 1024 + free_kb
    script = (
        f"mkdir disk && mount -t tmpfs -o size={size_kb}k none disk && cp mlflow.db disk && "
        "export MLFLOW_TRACKING_URI=sqlite:///disk/mlflow.db"
    )
    words = ("fly", "--duration=10", "--out=a.parquet")
    code, out, err = after_mounting(script, *words, cwd=workspace.folder)
    assert (code, "Verdict:" in out, len(read_log("a.parquet").samples)) == (1, True, 500)
    assert "disk is full" in only_failure(err)


@pytest.mark.integration
def test_the_verdict_does_not_wait_for_the_store(workspace, log):
    with FileLock("mlflow.db.lock"):
        process = start("lipflight", "analyze", log, cwd=workspace.folder)
        assert select.select([process.stdout], [], [], 120)[0]
        shown = os.read(process.stdout.fileno(), 10_000).decode()
        assert (shown.startswith("Verdict:"), "Gain γ" in shown) == (True, True)
        assert process.poll() is None
    out, _ = process.communicate(timeout=PATIENCE_S)
    assert (process.returncode, "Run: " in out, "Verdict:" in out) == (0, True, False)


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        ("postgresql+psycopg2://lab:hunter22@127.0.0.1:{}/db", "lacks its driver, psycopg2"),
        ("postgresql://lab:hunter22@127.0.0.1:{}/db", "refused"),
        ("postgresql://lab:hunter22@127.0.0.1:port/db", "MLFLOW_TRACKING_URI"),
        ("nonsense://lab:hunter22@127.0.0.1:{}/db", "MLFLOW_TRACKING_URI"),
    ],
)
def test_any_failure_is_one_line_without_the_password(workspace, monkeypatch, uri, cause):
    monkeypatch.setitem(sys.modules, "psycopg2", None)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri.format(free_port()))
    code, out, err = workspace.call("fly", "--duration=1", "--no-analyze", "--out=a.parquet")
    assert (code, len(read_log("a.parquet").samples), "hunter22" in out + err) == (1, 50, False)
    assert cause in only_failure(err)


@pytest.mark.parametrize(
    ("words", "product"),
    [
        (("gamma", "logs/a.parquet", "--out=r.html"), "r.html"),
        (("gamma", "logs", "--out=reports"), "reports/a.html"),
        (("rehearse", "logs/a.parquet", "--duration=2", "--draws=2", "--out=r.png"), "r.png"),
        (("sweep", "logs/a.parquet", *SHORT_SWEEP, "--out=best.yaml"), "best.yaml"),
        (("train", "logs/a.parquet", "--steps=1", "--out=w.json"), "w.json"),
        (("release", "create", "logs/a.parquet", "--out=v1"), "v1/manifest.json"),
    ],
)
def test_each_job_still_gives_its_result(workspace, log, words, product):
    Path("mlflow.db").write_text("no database" * 100)
    code, out, err = workspace.call(*words, "--json")
    assert (code, json.loads(out)["run_id"], Path(product).stat().st_size > 0) == (1, None, True)
    assert "MLflow could not use the store" in only_failure(err)
