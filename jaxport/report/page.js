// Shows the figures and the cell that the controls choose. User text only ever goes in as textContent.
"use strict";

const report = JSON.parse(document.getElementById("report-data").textContent);
const AXES = ["model", "policy", "cardinality", "risk_aversion"];
const MILLION = 1e6; // positions come as millionths of wealth
const byId = (id) => document.getElementById(id);
const chosen = (name) => byId(name)?.selectedIndex ?? 0;
const decimals = (value, places) =>
  value.toLocaleString("en-US", { minimumFractionDigits: places, maximumFractionDigits: places });
const percent = (value) => decimals(100 * value, 2) + "%";
const FORMATS = { percent, wealth: (value) => decimals(value, value < 1000 ? 4 : 0), ratio: (value) => decimals(value, 2) };
const format = (value, kind) => (value === null ? "–" : FORMATS[kind](value));

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function outline(x, y) {
  return { type: "rect", x0: x - 0.5, x1: x + 0.5, y0: y - 0.5, y1: y + 0.5, line: { color: "#e8892f", width: 2 } };
}

function draw(id, figure) {
  const { data, layout } = structuredClone(figure); // plotly writes its ranges into what it is given
  const config = { responsive: true, displayModeBar: false, showTips: false };
  if (id === "heat-map" && data.length) layout.shapes = [outline(chosen("risk_aversion"), chosen("cardinality"))];
  Plotly.react(id, data, { ...layout, template: report.template }, config);
}

function drawCharts() {
  for (const [id, chart] of Object.entries(report.charts)) {
    if (byId(id)) draw(id, chart.figures[chart.depends_on.map(chosen).join()]);
  }
  for (const label of document.querySelectorAll("[data-shows]")) {
    label.textContent = byId(label.dataset.shows).selectedOptions[0].text;
  }
}

// Plans may be kept for fewer cells than are charted. Then the nearest stands in, and the page says so.
function pickedCell() {
  const wanted = AXES.map(chosen);
  const nearest = wanted.map((position, axis) =>
    report.plans.kept[axis].reduce((a, b) => (Math.abs(b - position) < Math.abs(a - position) ? b : a)),
  );
  byId("stand-in").hidden = nearest.join() === wanted.join();
  return report.plans.cells[nearest.join()];
}

function showCell() {
  const cell = pickedCell();
  byId("cell-title").textContent = cell ? cell.title : "This cell has not been solved yet.";
  byId("cell-status").textContent = cell ? cell.status : "";
  byId("cell-plan").hidden = !cell?.periods;
  if (!cell?.periods) return;

  for (const list of document.querySelectorAll(".figures")) list.replaceChildren();
  report.plans.figures.forEach(([name, label, kind], column) => {
    if (cell.figures[column] === null) return;
    const entry = add(byId(name.startsWith("realised") ? "realised-figures" : "planned-figures"), "div");
    add(entry, "dt", label);
    add(entry, "dd", format(cell.figures[column], kind));
  });
  drawHoldings(cell);
  drawWealth(cell);
  listPeriods(cell);
  listTrades(cell);
}

function drawHoldings(cell) {
  const rows = new Map();
  for (const [period, asset, , after] of cell.positions) {
    if (after === 0) continue;
    if (!rows.has(asset)) rows.set(asset, report.plans.period_labels.map(() => null));
    rows.get(asset)[period - 1] = after / MILLION;
  }
  byId("only-cash").hidden = rows.size > 0;
  byId("holdings").hidden = rows.size === 0;
  if (rows.size === 0) return;
  const { data, layout } = report.plans.holdings;
  const y = [...rows.keys()].map((asset) => report.plans.asset_labels[asset]);
  const height = Math.min(Math.max(330, 60 + 18 * rows.size), 1400);
  byId("holdings").style.height = `${height}px`;
  draw("holdings", { data: [{ ...data[0], y, z: [...rows.values()] }], layout: { ...layout, height } });
}

function drawWealth(cell) {
  const { data, layout } = report.plans.wealth;
  const refill = (trace) => {
    const wealth = cell.periods.map((row) => row[report.plans.columns.findIndex(([name]) => name === trace.meta)]);
    return { ...trace, y: [trace.y[0], ...wealth], visible: wealth[0] !== null };
  };
  draw("wealth", { data: data.map((trace) => (trace.meta ? refill(trace) : trace)), layout });
}

function listPeriods(cell) {
  byId("periods").replaceChildren();
  cell.periods.forEach((values, period) => {
    const row = add(byId("periods"), "tr");
    add(row, "td", report.plans.period_labels[period], "text");
    values.forEach((value, column) => add(row, "td", format(value, report.plans.columns[column][1])));
  });
}

function listTrades(cell) {
  byId("trades").replaceChildren();
  const trades = cell.positions
    .filter(([period, , before, after]) => period === chosen("trade-period") + 1 && before !== after)
    .sort((a, b) => a[3] - a[2] - (b[3] - b[2]));
  for (const [, asset, before, after] of trades) {
    const row = add(byId("trades"), "tr");
    add(row, "td", report.plans.assets[asset], "text");
    add(row, "td", after > before ? "Buy" : "Sell", after > before ? "text buy" : "text sell");
    for (const value of [Math.abs(after - before), before, after]) add(row, "td", percent(value / MILLION));
  }
  byId("no-trades").hidden = trades.length > 0;
}

function show() {
  drawCharts();
  if (report.plans) showCell();
}

document.addEventListener("change", show);
show();
byId("heat-map")?.on("plotly_click", ({ points }) => {
  [byId("cardinality").selectedIndex, byId("risk_aversion").selectedIndex] = points[0].pointNumber;
  show();
});
