"""The walkthrough and the demo in the real MLflow UI, and the pipeline through that server."""

import os
import re
import shlex
import shutil
import signal
from contextlib import redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

import pytest
from mlflow import MlflowClient

import lipflight
from flight.log.files import write_log
from pipeline.cli import main
from pipeline.sweep.trials import run_trials
from tests.browser import drag_across, time_range_s
from tests.support import LAPTOP, ROOT, Workspace, flown, free_port, start, wait_until

pytestmark = pytest.mark.integration

WALKTHROUGH = (ROOT / "docs/walkthrough.md").read_text()
THOUSAND_TRIALS = ["--learning-rate=0.1:10:10", "--lipschitz=0.3:1.3:10", "--seeds=5", "--draws=2"]


def lines_of(kind):
    return "".join(re.findall(f"```{kind}\n(.*?)```", WALKTHROUGH, re.DOTALL)).splitlines()


def walk_through():
    """Run the page's commands, and return what they print."""
    commands = [shlex.split(line)[1:] for line in lines_of("sh") if line.startswith("lipflight")]
    with redirect_stdout(StringIO()) as out:
        for words in commands:
            assert words == ["ui"] or main(words) == 0
    return out.getvalue()


def one_trial_of_each_law(bench, trials, options):
    """Give every trial the scores of one with its law: the UI sees only how many runs there are."""
    examples = {trial.settings.adapt: trial for trial in trials}
    scores = dict(run_trials(bench, list(examples.values()), options))
    yield from ((trial.number, scores[examples[trial.settings.adapt].number]) for trial in trials)


@pytest.fixture(scope="module")
def served(tmp_path_factory, empty_store):
    """`lipflight ui` in a folder that has been renamed since the walkthrough and a large sweep."""
    folder, port = tmp_path_factory.mktemp("served") / "lab", free_port()
    folder.mkdir()
    shutil.copy(empty_store, folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        printed = walk_through()
        patch.setattr("pipeline.api.sweep.run_trials", one_trial_of_each_law)
        write_log(flown(adapt="none", duration=10), Path("short.parquet"))
        assert main(["sweep", "short.parquet", *THOUSAND_TRIALS]) == 0
    demo = Workspace(folder, None).mlflow_run("demo")
    folder = folder.rename(folder.with_name("lab 2"))
    server = start(
        "lipflight",
        "ui",
        "--port",
        port,
        cwd=folder,
    )
    try:
        ready = [server.stdout.readline() for _ in range(2)]
        address = f"http://127.0.0.1:{port}"
        yield SimpleNamespace(
            address=address, ready=ready, demo=demo, printed=printed, folder=folder
        )
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.communicate()


def open_flights(served, page):
    page.goto(served.ready[0].split()[-1])
    page.get_by_text("2 matching runs").wait_for()
    page.locator(".ag-cell", has_text="certified").nth(1).wait_for()


def test_the_walkthrough_prints_what_the_manual_shows(served):
    # Figures may differ in their last digit, and paths and ids altogether.
    beginnings = [re.split(r"[\d…]", line)[0].strip() for line in lines_of("text")]
    assert [text for text in beginnings if text not in served.printed + served.ready[0]] == []


def test_the_demo_halves_the_error(served):
    plain, adapted, hybrid = (run["metrics"] for run in served.demo["runs"])
    assert adapted["rms_model_x"] < 0.5 * plain["rms_model_x"]
    assert adapted["nugap_x"] < plain["nugap_x"]
    assert hybrid["rms_model_x"] < 0.5 * adapted["rms_model_x"]
    assert (hybrid["certified"], hybrid["replay_max_diff"]) == (1, 0)
    assert served.ready[1].startswith("Experiment project, 3 flights: http")


def test_the_printed_address_lists_both_flights_and_one_click_overlays_them(served, page):
    assert served.ready[0].startswith("Ready, with 2 flights: http")
    assert len(MlflowClient(served.address).search_runs(["1"], max_results=1001)) == 1001
    open_flights(served, page)
    for heading in (
        "User",
        "controller",
        "verdict",
        "gamma_x",
        "nugap_x",
        "rms_model_x",
        "rms_position",
    ):
        box = page.locator(".ag-header-cell", has_text=heading).bounding_box()
        assert box["x"] + box["width"] < LAPTOP["width"]
    errors = page.locator('.ag-cell[col-id="metrics.`rms_model_x`"]').all_inner_texts()
    adapted, plain = map(float, errors)
    assert adapted < plain / 5

    page.locator("label:has(input[value=CHART])").click()
    lines = page.locator(".js-plotly-plot").first.locator(".scatterlayer path.js-line")
    lines.nth(1).wait_for(state="attached")
    # The UI draws each line twice, for the case that it is smoothed.
    shapes = {line.get_attribute("d") for line in lines.all()}
    assert [shape.count("L") > 10 for shape in shapes] == [True, True]
    page.get_by_text("Error in each second").wait_for()
    assert page.locator(".js-plotly-plot").count() <= 6


def test_the_compare_page_shows_no_curve_as_a_number_and_back_keeps_the_view(served, page):
    open_flights(served, page)
    page.locator(".ag-header-select-all:visible").first.click()
    page.get_by_role("button", name="Compare").click()
    # In the alphabet, the curves lie between these two.
    for key in ("certified", "duration_s"):
        page.get_by_role("link", name=key, exact=True).wait_for(state="attached")
    assert "curve_" not in page.inner_text("body")
    adapt = page.locator("tr", has=page.get_by_text("adapt", exact=True)).first
    assert adapt.locator("td").all_text_contents() == ["hybrid", "none"]
    page.go_back()
    page.locator(".ag-cell", has_text="certified").nth(1).wait_for()
    run = MlflowClient(served.address).get_run(served.demo["runs"][0]["run_id"])
    assert "curve_rms_model_x" in run.data.metrics


def test_a_flights_figures_and_report_open_in_the_ui_of_the_renamed_folder(served, page):
    open_flights(served, page)
    page.get_by_role("link", name="none, excite").click()
    page.get_by_text("Verdict: L = 0.8 is certified").wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("gamma.png", exact=True).click()
    page.wait_for_function("[...document.images].some(image => image.naturalWidth == 1100)")
    page.get_by_text("report.html", exact=True).click()
    report = page.frame_locator("iframe").first
    report.get_by_text("is certified").wait_for()
    report.locator(".plot").last.locator(".scatterlayer .trace").first.wait_for(state="attached")
    first, second = report.locator(".plot").all()[:2]
    drag_across(page, first, 0.25, 0.5)
    wait_until(lambda: time_range_s(second) == pytest.approx([15, 30], abs=0.5))
    assert not served.folder.with_name("lab").exists()


def test_no_page_scrolls_sideways(served, page, tmp_path):
    logs = [flown(duration=2, learning_rate=rate) for rate in range(1, 10)]
    lipflight.compare(logs, out=tmp_path / "many.html")
    page.set_viewport_size({"width": 1024, "height": 700})
    # Plotly measures its texts in an element that is out of sight.
    shown = "[...document.querySelectorAll('*:not(#js-plotly-tester)')]"
    too_wide = f"{shown}.some(element => element.scrollWidth > innerWidth)"
    for path in (*served.folder.glob("*.html"), tmp_path / "many.html"):
        page.goto(path.as_uri())
        page.locator(".plot").last.locator(".main-svg").first.wait_for()
        assert not page.evaluate(too_wide)


def test_the_pipeline_works_through_a_server_that_proxies_artifacts(served, workspace, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", served.address)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "remote")
    flight = workspace.json("fly", "--duration=10", "--adapt=none")["run_id"]
    about = MlflowClient(served.address).get_run(flight).info
    assert about.artifact_uri.startswith("mlflow-artifacts:")
    assert workspace.json("analyze", flight, "--out=r.html")["metrics"]["certified"] == 1
    workspace.json("sweep", flight, "--lipschitz=0.5", "--seeds=1", "--draws=1", "--out=best.yaml")
    model = workspace.json("train", flight, "--config=best.yaml", "--steps=2", "--register-as=net")
    warm = workspace.json(
        "fly", "--config=best.yaml", "--duration=2", "--weights", model["model_uri"]
    )
    assert workspace.json("compare", flight, warm["run_id"])["metrics"]["cases"] == 2
    assert (
        workspace.json("release", "create", warm["run_id"], "--out=v1")["metrics"]["flights"] == 1
    )
    ready = f"Ready, with 2 flights: {served.address}/#/experiments/{about.experiment_id}/"
    assert workspace.call("ui")[1].startswith(ready)
    MlflowClient(served.address).delete_experiment(about.experiment_id)
    assert "was deleted" in workspace.refusal("fly")


def test_the_server_ends_with_the_command(workspace):
    port = free_port()
    server = start("lipflight", "ui", "--port", port, cwd=workspace.folder)
    try:
        assert server.stdout.readline().startswith("Ready, with 0 flights: http")
        assert "is taken" in workspace.refusal("ui", "--port", port)
    finally:
        server.terminate()
    # The pipes close only once no process of the server is left.
    _, err = server.communicate(timeout=60)
    assert (server.returncode, "Traceback" in err) == (0, False)
