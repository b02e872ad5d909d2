"""The report and the comparison, as a reader uses them in Chromium."""

import re

import numpy as np
import pytest

import lipflight
from tests.browser import drag_across, drawn, point_in, time_range_s
from tests.support import binary_command, flown, plant_log, sampled, wait_until

pytestmark = pytest.mark.integration

LAG = sampled([1], [0.2, 1], 3)
ON_X = "Acceleration on x, along the nose"
HOSTILE = "</script><img src=x onerror=alert(1)><b>%{x}$\\frac$"


@pytest.fixture
def opened(page):
    """Open a page, which must draw every plot, raise nothing and ask for nothing else."""
    mishaps = []
    page.on("pageerror", mishaps.append)
    page.on("dialog", mishaps.append)
    page.on("console", lambda message: message.type == "error" and mishaps.append(message.text))
    page.on("request", lambda asked: asked.is_navigation_request() or mishaps.append(asked.url))

    def open_page(path):
        page.goto(path.as_uri())
        for plot in page.locator(".plot").all():
            plot.locator(".main-svg").first.wait_for()
        return lambda title: page.get_by_role("img", name=re.compile(f"^{title}"))

    yield open_page
    assert mishaps == []


def report_of(log, tmp_path):
    lipflight.analyze(log, out=tmp_path / "report.html")
    return tmp_path / "report.html"


def test_a_reader_zooms_points_and_hides(page, opened, tmp_path):
    log = flown(adapt="hybrid", task="track", duration=20)
    plot_of = opened(report_of(log, tmp_path))
    on_x, position, path = plot_of(ON_X), plot_of("Position"), plot_of("The path from above")

    drag_across(page, on_x, 0.25, 0.5)
    wait_until(lambda: time_range_s(position) == pytest.approx([5, 10], abs=0.1))
    wait_until(lambda: len(drawn(path, "flown")[0]) == pytest.approx(250, abs=10))

    page.mouse.move(*point_in(on_x, 0.5))
    on_x.locator(".hoverlayer .legend").wait_for()
    time_s, *lines = on_x.locator(".hoverlayer .legend text").all_text_contents()
    measured = next(line for line in lines if line.startswith("measured")).replace("−", "-")
    expected = log.column("ax")[round(50 * float(time_s))]
    assert float(time_s) == pytest.approx(7.5, abs=0.1)
    assert float(measured.split()[-2]) == pytest.approx(expected, rel=1e-3)

    lines = on_x.locator(".scatterlayer .trace")
    before = lines.count()
    on_x.locator(".infolayer .traces", has_text="command").locator(".legendtoggle").click()
    wait_until(lambda: lines.count() == before - 1)

    page.mouse.dblclick(*point_in(on_x, 0.5))
    wait_until(lambda: time_range_s(position) == [0, 20])
    assert lines.count() == before - 1


def test_every_sample_of_ten_minutes_is_there_and_gaps_are_shaded(page, opened, tmp_path):
    log = plant_log(LAG, binary_command(0, 30_000))
    log.samples.loc[5000:5099, ["ax", "valid"]] = np.nan, False
    log.metadata.source.lost_s["frozen"] = 2.0
    on_x = opened(report_of(log, tmp_path))(ON_X)
    times_s, _ = drawn(on_x, "left out: with a frozen measurement")
    assert set(times_s) - {None} == {100, 102}
    assert np.nanmax(drawn(on_x, "measured")[1]) == pytest.approx(log.samples["ax"].max())

    seen = np.full(30_000, np.nan)
    for start_s in range(0, 600, 50):
        zoom = "(plot, start) => Plotly.relayout(plot, {'xaxis.range': [start, start + 50]})"
        on_x.evaluate(zoom, start_s)
        wait_until(
            lambda start_s=start_s: drawn(on_x, "measured")[0][-1] // 1 - start_s in (49, 50)
        )
        times_s, values = drawn(on_x, "measured")
        seen[np.rint(50 * np.array(times_s)).astype(int)] = values
    np.testing.assert_array_equal(seen, log.column("ax").astype("f4"))

    page.get_by_text("List them").click()
    page.get_by_role("button", name="100.00 to 102.00 s").click()
    wait_until(lambda: 90 < time_range_s(on_x)[0] < 100 < 102 < time_range_s(on_x)[1] < 112)


def test_a_comparison_opens_on_the_best_flight_and_names_stay_text(page, opened, tmp_path):
    logs = {
        name: flown(task="track", duration=10, adapt=adapt)
        for name, adapt in ((HOSTILE, "none"), ("ours", "hybrid"))
    }
    lipflight.compare(logs, out=tmp_path / "comparison.html")
    plot_of = opened(tmp_path / "comparison.html")
    ranking = page.locator(".plot").first
    box = ranking.bounding_box()
    assert box["y"] + box["height"] < page.viewport_size["height"]
    labels = sorted(ranking.locator(".ytick text").all(), key=lambda one: one.bounding_box()["y"])
    best, worst = (label.text_content() for label in labels)
    assert (best.startswith("ours"), worst.startswith("</script><img")) == (True, True)
    assert page.locator("img, b").count() == 0

    distance, command = plot_of("Distance to the target"), plot_of("Command on x")
    assert HOSTILE in distance.locator(".infolayer .legend").text_content()
    drag_across(page, distance, 0.2, 0.6)
    wait_until(lambda: time_range_s(command) == pytest.approx([2, 6], abs=0.1))
