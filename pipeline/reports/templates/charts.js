// Draws the panels of pipeline/stages/charts.py and explorer.py, and links their time axes.
"use strict";

const TIME_LABEL = "time (s)";
// More points than this in view are thinned to their highs and lows. A zoom brings them back.
const MAX_DRAWN_POINTS = 3000;
const PLOT_HEIGHT_PX = 165, PATH_HEIGHT_PX = 360, BAR_PX = 40, LEGEND_ROW_PX = 20, CHARACTER_PX = 6.5;
const MARGIN = { l: 58, r: 12, t: 8, b: 42 };
const FONT = { family: "system-ui, sans-serif", size: 12 }, GRID = "#e6e9ec";
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showTips: false,
  doubleClick: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d"]],
};

function bytesOf(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

function numbersOf(packed) {
  packed.numbers ??= new Float32Array(bytesOf(packed.bdata).buffer);
  return packed.numbers;
}

async function loadPlotly() {
  const packed = new Blob([bytesOf(document.getElementById("plotly").textContent)]);
  const source = new Response(packed.stream().pipeThrough(new DecompressionStream("gzip")));
  const script = document.createElement("script");
  script.textContent = await source.text();
  document.head.append(script);
}

function indicesBetween(first, stop) {
  return Array.from({ length: stop - first }, (_, offset) => first + offset);
}

// Returns the indices to draw: all, or those of each group's extremes and of a gap in it.
function drawnIndices(values, first, stop) {
  if (stop - first <= MAX_DRAWN_POINTS) return indicesBetween(first, stop);
  const size = Math.ceil(2 * (stop - first) / MAX_DRAWN_POINTS);
  const kept = new Set([first, stop - 1]);
  for (let start = first; start < stop; start += size) {
    let low = start, high = start, gap = start;
    for (let index = start; index < Math.min(start + size, stop); index++) {
      if (Number.isNaN(values[index])) { gap = index; continue; }
      // Written so, a group that starts with a gap still gets its extremes.
      if (!(values[index] >= values[low])) low = index;
      if (!(values[index] <= values[high])) high = index;
    }
    kept.add(low).add(high);
    if (Number.isNaN(values[gap])) kept.add(gap);
  }
  return [...kept].sort((a, b) => a - b);
}

function signalTrace(signal, [start_s, stop_s], unit) {
  const y = numbersOf(signal.samples), x = signal.x_samples && numbersOf(signal.x_samples);
  const within = index => Math.max(0, Math.min(y.length, index));
  const first = within(Math.floor(start_s / signal.step_s));
  const stop = within(Math.ceil(stop_s / signal.step_s) + 1);
  // Straight lines between the extremes of a path would show where the vehicle never was.
  const indices = x ? indicesBetween(first, stop) : drawnIndices(y, first, stop);
  const times_s = indices.map(index => index * signal.step_s);
  const isPoint = x && indices.every(index => x[index] === x[first] && y[index] === y[first]);
  return {
    x: x ? indices.map(index => x[index]) : times_s,
    y: indices.map(index => y[index]),
    customdata: x ? times_s : undefined,
    hovertemplate: x ? "%{x:.3f}, %{y:.3f} m at %{customdata:.2f} s" : `%{y:.4~r} ${unit}`,
    name: signal.name,
    line: signal.line,
    mode: isPoint ? "markers" : "lines",
    marker: { color: signal.line.color, symbol: "cross", size: 10 },
    visible: signal.is_hidden ? "legendonly" : true,
  };
}

function shadingTrace({ name, colour, spans_s }) {
  return {
    x: spans_s.flatMap(([start, stop]) => [start, start, stop, stop, start, null]),
    y: spans_s.flatMap(() => [0, 1, 1, 0, 0, null]),
    yaxis: "y2", name, fill: "toself", fillcolor: colour, opacity: 0.25, hoverinfo: "skip",
    // The outline keeps a short stretch in sight.
    mode: "lines", line: { color: colour, width: 1 },
  };
}

class Plot {
  constructor(element, panel, page) {
    Object.assign(this, { element, panel, page, isStale: true, isNear: false, isDrawn: false });
    const [start, stop] = panel.x_range ?? [0, 0];
    // A panel that shows only a few late seconds keeps its own time.
    this.isLinked = panel.x_label === TIME_LABEL && stop - start > page.duration_s / 2;
    this.followsTime = this.isLinked || panel.is_path;
  }

  traces() {
    const { panel, page } = this, range = page.range_s ?? [0, Infinity];
    const traces = [
      ...(panel.traces ?? []).map(trace => ({ ...trace })),
      ...(panel.signals ?? []).map(signal => signalTrace(signal, range, panel.y_label)),
      ...(panel.shading ?? []).map(shadingTrace),
    ];
    const listed = new Set([""]);
    for (const [index, trace] of traces.entries()) {
      trace.legendgroup ||= trace.name;
      trace.showlegend = !listed.has(trace.name);
      trace.hovertemplate ??= trace.hoverinfo ? undefined : trace.name ? "%{y:.4~r}" : "%{y:.4~r}<extra></extra>";
      trace.visible = this.element.data?.[index]?.visible ?? trace.visible;
      listed.add(trace.name);
    }
    return traces;
  }

  legendHeight(traces) {
    const widths = traces.filter(trace => trace.showlegend).map(trace => 50 + CHARACTER_PX * trace.name.length);
    const room = this.element.clientWidth - MARGIN.l - MARGIN.r;
    if (widths.reduce((sum, width) => sum + width, 0) < room) return LEGEND_ROW_PX + 8;
    const columns = Math.max(1, Math.floor(room / Math.max(...widths)));
    return LEGEND_ROW_PX * Math.ceil(widths.length / columns) + 8;
  }

  barLayout() {
    const labels = this.panel.bar_labels, lines = labels.flatMap(label => label.split("<br>"));
    const labels_px = CHARACTER_PX * Math.max(...lines.map(line => line.length));
    return {
      height: BAR_PX * labels.length + MARGIN.t + MARGIN.b,
      margin: { ...MARGIN, l: MARGIN.r + labels_px },
      font: FONT,
      xaxis: { title: { text: this.panel.x_label, standoff: 6 }, rangemode: "tozero", gridcolor: GRID },
      yaxis: { tickvals: [...labels.keys()], ticktext: labels, range: [labels.length - 0.5, -0.5], fixedrange: true, zeroline: false, showgrid: false },
    };
  }

  layout(traces) {
    if (this.panel.bar_labels) return this.barLayout();
    const { panel, page } = this, legend_px = this.legendHeight(traces);
    const scaled = panel.is_logarithmic ? Math.log10 : x => x;
    const range = this.isLinked ? page.range_s ?? [0, page.duration_s] : panel.x_range;
    const axis = title => ({ title: { text: title, standoff: 6 }, gridcolor: GRID, zeroline: false });
    return {
      height: (panel.is_path ? PATH_HEIGHT_PX : PLOT_HEIGHT_PX) + MARGIN.t + MARGIN.b + legend_px,
      margin: { ...MARGIN, t: MARGIN.t + legend_px, autoexpand: false },
      font: FONT,
      showlegend: true,
      legend: { orientation: "h", traceorder: "normal", x: 0, y: 1, yanchor: "bottom", maxheight: legend_px + 10, bgcolor: "rgba(0,0,0,0)" },
      modebar: { orientation: "v" },
      hovermode: panel.is_path ? "closest" : "x unified",
      hoverlabel: { namelength: 60 },
      xaxis: {
        ...axis(panel.x_label),
        type: panel.is_logarithmic ? "log" : "linear",
        range: range?.map(scaled),
        hoverformat: panel.x_label === TIME_LABEL ? ".2f" : ".3~r",
        ...(panel.is_logarithmic && { tickvals: [0.01, 0.03, 0.1, 0.3, 1, 3, 10] }),
      },
      // A signal's height follows what is in view, so any drag is a zoom in time.
      yaxis: {
        ...axis(panel.y_label),
        range: panel.y_range?.slice(),
        fixedrange: Boolean(panel.signals) && !panel.is_path,
        ...(panel.is_path && { scaleanchor: "x" }),
      },
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      annotations: (panel.notes ?? []).map(({ at: [x, y], text }) => (
        { x: scaled(x), y, text: text.replaceAll("\n", "<br>"), showarrow: false, bgcolor: "white" }
      )),
    };
  }

  async draw() {
    const traces = this.traces(), layout = this.layout(traces), wasDrawn = this.isDrawn;
    Object.assign(this, { isStale: false, isDrawn: true });
    this.element.style.height = `${layout.height}px`;
    await Plotly.react(this.element, traces, layout, CONFIG);
    if (wasDrawn) return;
    this.element.on("plotly_relayout", change => {
      const hasMoved = Object.keys(change).some(key => key.startsWith("xaxis.range"));
      if (this.isLinked && hasMoved) this.page.zoom(this.element.layout.xaxis.range.slice());
    });
    this.element.on("plotly_doubleclick", () => (this.isLinked ? this.page.zoom(null) : this.draw()));
  }
}

class Page {
  constructor(panels) {
    const ends_s = panels.filter(one => one.x_label === TIME_LABEL).map(one => [Boolean(one.signals), one.x_range[1]]);
    const logged_s = ends_s.filter(([isLogged]) => isLogged);
    this.duration_s = Math.max(0, ...(logged_s.length ? logged_s : ends_s).map(([, end]) => end));
    this.range_s = null;
    const elements = [...document.querySelectorAll(".plot")];
    this.plots = elements.map((element, index) => new Plot(element, panels[index], this));
    const observer = new IntersectionObserver(entries => {
      for (const entry of entries) this.plots[elements.indexOf(entry.target)].isNear = entry.isIntersecting;
      this.catchUp();
    }, { rootMargin: "300px" });
    elements.forEach(element => observer.observe(element));
  }

  zoom(range_s) {
    this.range_s = range_s;
    for (const plot of this.plots) plot.isStale ||= plot.followsTime;
    this.catchUp();
  }

  // Draws what is in sight first, and lets the browser answer between two plots.
  async catchUp() {
    if (this.isBusy) return;
    this.isBusy = true;
    try {
      for (let plot; (plot = this.plots.find(one => one.isStale && one.isNear) ?? this.plots.find(one => one.isStale));) {
        await plot.draw();
        await new Promise(resolve => setTimeout(resolve));
      }
    } finally {
      this.isBusy = false;
    }
  }
}

loadPlotly().then(() => {
  const page = new Page(JSON.parse(document.getElementById("panels").textContent));
  for (const button of document.querySelectorAll("[data-span]")) {
    button.addEventListener("click", () => page.zoom(JSON.parse(button.dataset.span)));
  }
}).catch(error => {
  document.querySelector(".plot").textContent = `This browser could not draw the plots (${error}). The run's PNG files have them too.`;
});
