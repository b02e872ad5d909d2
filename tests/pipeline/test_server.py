"""The demo in the real MLflow UI, and the whole pipeline through that server."""

import os
import shutil
import signal
import subprocess
import urllib.request
from contextlib import suppress

import pytest
from mlflow import MlflowClient

from tests.support import Workspace, free_port, start, wait_until


@pytest.fixture(scope="module")
def served(tmp_path_factory, empty_store):
    """The address of `lipflight ui`, and the result of the demo in its store."""
    folder, port = tmp_path_factory.mktemp("served"), free_port()
    shutil.copy(empty_store, folder)
    server, address = (
        start("lipflight", "ui", "--port", port, cwd=folder, output=subprocess.DEVNULL),
        f"http://127.0.0.1:{port}",
    )

    def healthy():
        with suppress(OSError), urllib.request.urlopen(f"{address}/health"):
            return True

    try:
        demo = Workspace(folder, None).mlflow_run("demo")
        wait_until(healthy, 120)
        yield address, demo
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.communicate()


def test_the_demo_halves_the_error(served):
    plain, adapted, hybrid = (run["metrics"] for run in served[1]["runs"])
    assert adapted["rms_model_x"] < 0.5 * plain["rms_model_x"]
    assert adapted["nugap_x"] < plain["nugap_x"]
    assert hybrid["rms_model_x"] < 0.5 * adapted["rms_model_x"]
    assert (hybrid["certified"], hybrid["replay_max_diff"]) == (1, 0)


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    program = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not program:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        loopback_only = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=program, args=[loopback_only])
        page = browser.new_page(viewport={"width": 1500, "height": 900})
        page.set_default_timeout(60_000)
        yield page
        browser.close()


def test_the_ui_lists_compares_and_renders_the_demo(served, page):
    address, demo = served
    ids = [run["run_id"] for run in demo["runs"]]
    names = [MlflowClient(address).get_run(run_id).info.run_name for run_id in ids]
    experiment = MlflowClient(address).get_run(ids[0]).info.experiment_id
    page.goto(f"{address}/#/experiments/{experiment}/runs")
    for name in names:
        page.get_by_role("link", name=name).wait_for()

    page.goto(f'{address}/#/compare-runs?runs=["{ids[0]}","{ids[1]}"]&experiments=["{experiment}"]')
    page.get_by_role("link", name="certified", exact=True).wait_for(state="attached")
    adapt = page.locator("tr", has=page.get_by_text("adapt", exact=True)).first
    assert adapt.locator("td").all_text_contents() == ["none", "lipnet"]

    run = f"{address}/#/experiments/{experiment}/runs/{ids[1]}"
    page.goto(f"{run}/model-metrics")
    page.get_by_placeholder("Search metric charts").fill("curve_rms_model_x")
    line = page.locator(".scatterlayer path.js-line").first
    line.wait_for(state="attached")
    assert line.get_attribute("d").count("L") > 20

    page.goto(f"{run}/artifacts/gamma.png")
    page.wait_for_function("[...document.images].some(image => image.naturalWidth == 1100)")
    page.get_by_text("report.html", exact=True).click()
    report = page.frame_locator("iframe").first
    report.get_by_text("is certified").wait_for()
    widths = "all => Promise.all(all.map(i => i.decode().then(() => i.naturalWidth)))"
    report.get_by_text("Provenance").wait_for()
    assert report.locator("img").evaluate_all(widths) == [1100] * 6


def test_the_pipeline_works_through_a_server_that_proxies_artifacts(served, workspace, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", served[0])
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "remote")
    flight = workspace.json("fly", "--duration=10", "--adapt=none")["run_id"]
    assert MlflowClient(served[0]).get_run(flight).info.artifact_uri.startswith("mlflow-artifacts:")
    assert workspace.json("analyze", flight)["metrics"]["certified"] == 1
    workspace.json("sweep", flight, "--lipschitz=0.5", "--seeds=1", "--draws=1", "--out=best.yaml")
    model = workspace.json("train", flight, "--config=best.yaml", "--steps=2", "--register-as=net")
    warm = workspace.json(
        "fly", "--config=best.yaml", "--duration=2", "--weights", model["model_uri"]
    )
    assert workspace.json("compare", flight, warm["run_id"])["metrics"]["cases"] == 2
    assert (
        workspace.json("release", "create", warm["run_id"], "--out=v1")["metrics"]["flights"] == 1
    )
