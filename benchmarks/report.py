"""Time a report's opening in Chromium. The peer is Plotly's own page with one line of ten points.

Each figure is the median time from the start of loading, in a new tab.
"""

import shutil
import statistics
from pathlib import Path
from tempfile import TemporaryDirectory

import plotly.graph_objects as go
from playwright.sync_api import sync_playwright

import lipflight

ROUNDS = 7
DURATIONS_S = {"a minute": 60, "ten minutes": 600, "an hour": 3600}
PEER = "Plotly's own page"
# It runs before the page's own scripts, and notes when each plot has its lines.
WATCH = """
window.drawn_ms = [];
const seen = new Set();
new MutationObserver(() => {
  for (const plot of document.querySelectorAll(".js-plotly-plot")) {
    if (!seen.has(plot) && plot.querySelector(".scatterlayer .trace")) {
      seen.add(plot);
      drawn_ms.push(performance.now());
    }
  }
}).observe(document, { childList: true, subtree: true });
"""
IS_DONE = "drawn_ms.length && drawn_ms.length >= document.querySelectorAll('.plot').length"


def opening_s(browser, path):
    """Return when the first plot was drawn, and when the last."""
    page = browser.new_page(viewport={"width": 1440, "height": 800})
    page.add_init_script(WATCH)
    page.goto(path.as_uri())
    page.wait_for_function(IS_DONE, polling=500)
    drawn_ms = page.evaluate("drawn_ms")
    page.close()
    return drawn_ms[0] / 1e3, drawn_ms[-1] / 1e3


with TemporaryDirectory() as folder, sync_playwright() as playwright:
    pages = {
        name: Path(folder, f"{number}.html") for number, name in enumerate([PEER, *DURATIONS_S])
    }
    go.Figure(go.Scatter(y=list(range(10)))).write_html(pages[PEER])
    for name, duration_s in DURATIONS_S.items():
        lipflight.analyze(lipflight.fly(adapt="hybrid", duration=duration_s), out=pages[name])
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline])
    rounds = [{name: opening_s(browser, pages[name]) for name in pages} for _ in range(ROUNDS)]
    for name, path in pages.items():
        first_s, last_s = (statistics.median(one[name][end] for one in rounds) for end in (0, 1))
        ratio = statistics.median(one[name][0] / one[PEER][0] for one in rounds)
        print(
            f"{name}, {path.stat().st_size / 1e6:.1f} MB: the first plot after {first_s:.2f} s "
            f"({ratio:.2f} × the peer), and the last after {last_s:.2f} s"
        )
