// Shows the chosen cell's losses in each stress, and the regrets and stability of its setting.
"use strict";

// Markers would pad the axis, and then the rows of two charts would not line up.
const withRows = (layout, { length }) => ({ ...layout, yaxis: { ...layout.yaxis, autorange: false, range: [length - 0.5, -0.5] } });

function drawReturns(id, rows) {
  const { data, layout } = report.cell_charts[id];
  const traces = data
    .filter(({ meta }) => rows.some((row) => row[meta]))
    .map((trace) => ({ ...trace, y: rows.map(({ name }) => name), x: rows.map((row) => row[trace.meta]) }));
  draw(id, traces.length ? { data: traces, layout: withRows(layout, rows) } : report.empty, Math.max(300, 100 + 24 * rows.length));
}

function drawStresses(cell) {
  const returns = cell?.stressed?.returns ?? [];
  drawReturns("stresses", returns.map(([before, after, benchmark], at) => ({ name: plans.stress_labels[at], before, after, benchmark })));
  if (!byId("stress-assets")) return;
  const moves = plans.moves[cell?.stressed?.estimate]?.[chosen("stress")];
  const parts = (moves ? cell.positions : [])
    .filter(([period]) => period === 1)
    .map(([, asset, before, after]) => ({
      name: plans.asset_labels[asset],
      before: (before / MILLION) * moves[asset],
      after: (after / MILLION) * moves[asset],
    }));
  const size = ({ before, after }) => Math.max(Math.abs(before), Math.abs(after));
  const largest = parts.filter(size).sort((a, b) => size(b) - size(a)).slice(0, plans.most_bars);
  drawReturns("stress-assets", largest.sort((a, b) => a.after - b.after || a.before - b.before));
}

function drawRegrets([model, ...setting]) {
  const rows = plans.regret_rows
    .map(([at, name]) => ({ at, name, regrets: plans.cells[[at, ...setting].join()]?.regrets }))
    .filter(({ regrets }) => regrets);
  if (!rows.length) return draw("regrets", report.empty);
  const { data, layout } = report.cell_charts.regrets;
  const trace = { ...data[0], x: plans.regret_columns, y: rows.map(({ name }) => name), z: rows.map(({ regrets }) => regrets) };
  const own = rows.findIndex(({ at }) => at === model);
  const shapes = own < 0 ? [] : [outline(-0.5, trace.x.length - 0.5, own - 0.5, own + 0.5)];
  draw("regrets", { data: [trace], layout: { ...layout, shapes } }, 120 + 36 * rows.length);
}

function drawStability([, ...setting], cell) {
  const rows = plans.stability[setting.join()] ?? [];
  const [y, held, mean, low, high] = [0, 1, 2, 3, 4].map((column) => rows.map((row) => row[column]));
  const first = (cell?.positions ?? []).filter(([period]) => period === 1);
  const weights = new Map(first.map(([, asset, , after]) => [plans.asset_labels[asset], after / MILLION]));
  const [bars, ranges] = [report.cell_charts.steadiness, report.cell_charts["weight-ranges"]];
  const [spread, own] = ranges.data;
  const error_x = { ...spread.error_x, array: high.map((end, at) => end - mean[at]), arrayminus: low.map((end, at) => mean[at] - end) };
  const traces = [{ ...spread, y, x: mean, error_x }];
  if (weights.size) traces.push({ ...own, y, x: y.map((name) => weights.get(name) ?? 0) });
  const height = Math.max(220, 100 + 19 * rows.length);
  draw("steadiness", rows.length ? { data: [{ ...bars.data[0], y, x: held }], layout: withRows(bars.layout, rows) } : report.empty, height);
  draw("weight-ranges", rows.length ? { data: traces, layout: withRows(ranges.layout, rows) } : report.empty, height);
}

function showStressTest() {
  const place = pickedPlace();
  const cell = plans.cells[place.join()];
  if (byId("stresses")) drawStresses(cell);
  if (byId("regrets")) drawRegrets(place);
  if (byId("steadiness")) drawStability(place, cell);
}
