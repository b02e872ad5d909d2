"""The manual's server, with the real PostgreSQL, MLflow's real login and two users."""

import os
import re
import shutil
import signal
import subprocess
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import dedent

import psycopg
import pytest
import requests
from mlflow import MlflowClient
from mlflow.server.auth.client import AuthServiceClient

from tests.support import LAPTOP, ROOT, free_port, only_failure, start, wait_until

pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("blank_figures")]

RECIPE = (ROOT / "docs/mlflow.md").read_text().partition("## A server for the lab")[2]
PASSWORDS = {"admin": "ADMIN_PASSWORD", "alice": "correct horse 1", "bob": "p@ss:w/rd of bob"}
DATABASE_PASSWORD = "DATABASE_PASSWORD"
SEARCH = "/api/2.0/mlflow/experiments/search?max_results=1"
FLY = ("fly", "--duration=2", "--no-analyze")


def block_with(text):
    blocks = re.findall(r"```\w+\n(.*?) *```", RECIPE, re.DOTALL)
    return dedent(next(block for block in blocks if text in block))


@pytest.fixture(scope="module")
def postgres_port():
    # Debian keeps the server's programs off the PATH.
    found = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not any(found):
        pytest.skip("needs PostgreSQL")
    programs, port = Path(next(filter(None, found))).resolve().parent, free_port()
    # It refuses to run as root.
    account = "nobody" if os.geteuid() == 0 else None
    with TemporaryDirectory() as folder:
        if account:
            shutil.chown(folder, account)

        def run(program, *words):
            subprocess.run([programs / program, *words], cwd=folder, user=account, check=True)

        run("initdb", "data", "--no-sync", "--username=postgres", "--auth-host=scram-sha-256")
        options = f"-h 127.0.0.1 -p {port} -k {folder} -c fsync=off"
        run("pg_ctl", "start", "--pgdata=data", "--log=log", f"--options={options}")
        try:
            with psycopg.connect(host=folder, port=port, user="postgres", autocommit=True) as admin:
                admin.execute(f"CREATE USER mlflow PASSWORD '{DATABASE_PASSWORD}'")
                admin.execute("CREATE DATABASE mlflow OWNER mlflow")
            yield port
        finally:
            run("pg_ctl", "stop", "--pgdata=data", "--mode=immediate")


@contextmanager
def lab_server(folder, postgres_port, app="basic-auth", permission="EDIT"):
    """Follow steps 2 to 4, on loopback."""
    port = free_port()
    address = f"http://127.0.0.1:{port}"
    (folder / "login.ini").write_text(block_with("[mlflow]").replace("EDIT", permission))
    ours = {"SERVER\\b": "127.0.0.1", "5000": port, "5432": postgres_port, "basic-auth": app}
    script = re.sub(
        "|".join(f"\\b({pattern})" for pattern in ours),
        lambda found: str(list(ours.values())[found.lastindex - 1]),
        block_with("mlflow server"),
    )
    with (folder / "server.log").open("w") as output:
        # One worker and no jobs only make it start sooner.
        quick = {"MLFLOW_WORKERS": "1", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        server = start("sh", "-c", script, cwd=folder, output=output, **quick)

    def answers():
        assert server.poll() is None, (folder / "server.log").read_text()
        with suppress(requests.ConnectionError):
            return requests.get(f"{address}/health").ok

    try:
        wait_until(answers, 300)
        for name in ("alice", "bob"):
            user = {"username": name, "password": PASSWORDS[name]}
            created = requests.post(
                f"{address}/api/2.0/mlflow/users/create",
                json=user,
                auth=("admin", PASSWORDS["admin"]),
            )
            assert created.ok, created.text
        yield address
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.fixture
def log_in(monkeypatch):
    def as_user(name, password=None):
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", name)
        monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", password or PASSWORDS[name])

    return as_user


def failure_of_flight(workspace, log):
    """Return the one line of a flight that could not be recorded."""
    code, out, err = workspace.call(*FLY, f"--out={log}")
    assert (code, Path(log).is_file(), "RMS" in out) == (1, True, True)
    return only_failure(err)


def assert_closed_to_strangers(address):
    for page in ("/", SEARCH, SEARCH.replace("/api", "/ajax-api"), "/get-artifact?path=x"):
        assert requests.get(address + page).status_code == 401
        assert requests.get(address + page, auth=("alice", "a wrong password")).status_code == 401


def test_two_users_share_the_manuals_server(
    postgres_port, workspace, monkeypatch, log_in, page, tmp_path_factory
):
    with lab_server(tmp_path_factory.mktemp("server"), postgres_port) as address:
        assert_closed_to_strangers(address)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
        line = failure_of_flight(workspace, "stranger.parquet")
        assert ("401" in line, "MLFLOW_TRACKING_USERNAME" in line) == (True, True)
        runs = {}
        for name, adapt in (("alice", "none"), ("bob", "hybrid")):
            log_in(name)
            runs[name] = workspace.json(*FLY, f"--adapt={adapt}")["run_id"]
            run = MlflowClient(address).get_run(runs[name])
            assert (run.info.user_id, run.data.tags["mlflow.user"]) == (name, name)

        # Bob works with Alice's flight.
        assert workspace.json("metrics", runs["alice"])["metrics"]["rms_model_x"] > 0
        assert workspace.json("compare")["metrics"]["cases"] == 2
        workspace.json("release", "create", *runs.values(), "--out=v1", "--archive")
        with zipfile.ZipFile("v1.zip") as release:
            assert not any(b"alice" in release.read(name) for name in release.namelist())

        login = {"username": "bob", "password": PASSWORDS["bob"]}
        page = page.context.browser.new_page(http_credentials=login, viewport=LAPTOP)
        page.goto(workspace.json("ui")["url"], timeout=90_000)
        for name in runs:
            page.locator(".ag-cell", has_text=name).wait_for(timeout=90_000)


def test_our_app_keeps_the_login_and_the_remedies_for_403_work(
    postgres_port, workspace, monkeypatch, log_in, tmp_path_factory
):
    folder = tmp_path_factory.mktemp("server")
    with lab_server(folder, postgres_port, app="lipflight", permission="READ") as address:
        assert_closed_to_strangers(address)
        assert "flights" in requests.get(address, auth=("bob", PASSWORDS["bob"])).text
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
        monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "of alice")
        log_in("alice")
        first = MlflowClient(address).get_run(workspace.json(*FLY)["run_id"])

        log_in("bob")
        line = failure_of_flight(workspace, "bob.parquet")
        assert ("403" in line, "EDIT" in line, "TRACKING_URI" in line) == (True, True, False)
        with monkeypatch.context() as patch:
            patch.setenv("MLFLOW_EXPERIMENT_NAME", "of bob")
            assert workspace.json(*FLY)["run_id"]

        log_in("alice")
        experiment = first.info.experiment_id
        AuthServiceClient(address).grant_user_permission("bob", "experiment", experiment, "EDIT")
        log_in("bob")
        assert workspace.json("metrics", "bob.parquet")["run_id"]


def test_postgresql_serves_as_the_store_itself(postgres_port, workspace, monkeypatch):
    uri = f"postgresql://mlflow:{{}}@127.0.0.1:{postgres_port}/mlflow"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri.format("hunter22"))
    line = failure_of_flight(workspace, "a.parquet")
    assert ("password authentication failed" in line, "hunter22" in line) == (True, False)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri.format(DATABASE_PASSWORD))
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "direct")
    code, out, err = workspace.call("metrics", "a.parquet")
    assert (code, "Run: " in out, DATABASE_PASSWORD in out + err) == (0, True, False)
