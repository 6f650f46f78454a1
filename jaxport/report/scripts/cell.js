// Shows the chosen cell: how it fared, what it holds and trades, and how it stands against its limits.
"use strict";

const plans = report.plans;
const MILLION = 1e6; // positions come as millionths of wealth
const MOST_ROWS = 40; // of assets in the chart of holdings
const sum = (values) => values.reduce((total, value) => total + value, 0);

// Plans may be kept for fewer cells than are charted. Then the nearest stands in, and the page says so.
function pickedPlace() {
  const wanted = choices();
  const nearest = wanted.map((position, axis) =>
    plans.kept[axis].reduce((a, b) => (Math.abs(b - position) < Math.abs(a - position) ? b : a)),
  );
  byId("stand-in").hidden = nearest.join() === wanted.join();
  return nearest;
}

function showCell() {
  const cell = plans.cells[pickedPlace().join()];
  byId("cell-title").textContent = cell ? `${cell.title}.` : "This cell has not been solved yet.";
  byId("cell-status").textContent = cell ? cell.status : "";
  byId("cell").className = cell?.periods ? "" : "banner";
  byId("cell-plan").hidden = !cell?.periods;
  listFigures(cell);
  drawPaths(cell);
  if (!cell?.periods) return;
  listPeriods(cell);
  if (byId("first")) compareWithKeeping(cell);
  if (!cell.positions) return;
  const now = cell.positions
    .filter(([period]) => period === chosen("trade-period") + 1)
    .map(([, asset, before, after]) => ({ asset, before: before / MILLION, after: after / MILLION }));
  listTrades(cell, now);
  listUntraded(now);
  drawWeights(now);
  if (byId("holdings")) drawHoldings(cell);
  if (byId("limits")) listLimits(cell);
}

function listFigures(cell) {
  const planned = emptied(byId("planned-figures"));
  const row = byId("realised-figures") && add(emptied(byId("realised-figures")), "tr");
  if (row) add(row, "td", "This cell", "text");
  plans.figures.forEach(([name, label, kind], column) => {
    const text = format(cell?.figures[column] ?? null, kind);
    if (name.startsWith("realised")) return row && add(row, "td", text);
    const entry = add(planned, "div");
    add(entry, "dt", label);
    add(entry, "dd", text);
  });
}

// Wealth at the start and after each period; nothing if the cell has none of this kind.
function pathOf(cell, name) {
  const column = plans.columns.findIndex(([each]) => each === name);
  const wealth = cell?.periods?.map((row) => row[column]) ?? [];
  return typeof wealth[0] === "number" ? [plans.initial_wealth, ...wealth] : [];
}

function drawPaths(cell) {
  const realised = pathOf(cell, "realised_wealth");
  const ends = realised.length ? [0, ...plans.year_ends].map((period) => realised[period]) : [];
  let peak = 0;
  const series = {
    wealth: pathOf(cell, "wealth"),
    realised_wealth: realised,
    drawdown: realised.map((wealth) => wealth / (peak = Math.max(peak, wealth)) - 1),
    by_year: ends.slice(1).map((wealth, year) => (ends[year] ? wealth / ends[year] - 1 : null)),
  };
  const refill = (trace) => (trace.meta ? { ...trace, y: series[trace.meta], visible: series[trace.meta].length > 0 } : trace);
  for (const id of ["wealth", "drawdown", "years", "planned-wealth"]) {
    const figure = report.cell_charts[id];
    if (figure) draw(id, { data: figure.data.map(refill), layout: figure.layout });
  }
}

const flagsOf = (row) => plans.flags.filter((_, flag) => row[plans.columns.length + flag]).join(" ");

function listPeriods(cell) {
  const body = emptied(byId("periods"));
  cell.periods.forEach((values, period) => {
    const row = add(body, "tr");
    add(row, "td", plans.days[period], "text");
    if (byId("ends")) add(row, "td", plans.ends[period], "text");
    plans.columns.forEach(([, , kind], column) => add(row, "td", format(values[column], kind)));
    if (plans.flags.length) add(row, "td", flagsOf(values), "text flag");
  });
}

function compareWithKeeping(cell) {
  const body = emptied(byId("first").tBodies[0]);
  plans.first.forEach(([label, kind], column) => {
    const [row, planned, kept] = [add(body, "tr"), cell.first[column], cell.keeping?.[column]];
    add(row, "td", label, "text");
    if (cell.keeping) add(row, "td", format(kept, kind));
    add(row, "td", format(planned, kind));
    if (cell.keeping) add(row, "td", kept === null ? "–" : (planned > kept ? "+" : "") + format(planned - kept, kind));
  });
  byId("breaches").hidden = !cell.breaches;
  if (!cell.breaches) return;
  const [[words, list], count] = [byId("breaches").children, cell.breaches.length];
  words.textContent = `The present holdings break ${count === 1 ? "1 limit:" : count ? `${count} limits:` : "no limit."}`;
  emptied(list);
  for (const breach of cell.breaches) add(list, "li", breach);
}

function tradeName({ before, after }) {
  if (after > before) return before >= 0 ? "Buy" : after > 0 ? "Cover and buy" : after ? "Cover" : "Cover all";
  return before <= 0 ? "Short" : after < 0 ? "Sell and short" : after ? "Sell" : "Sell all";
}

function listTrades(cell, now) {
  const period = chosen("trade-period");
  const wealth = period ? pathOf(cell, plans.wealth_at_trades)[period] : plans.initial_wealth;
  const trades = now
    .map((position) => ({ ...position, size: Math.abs(position.after - position.before) }))
    .filter(({ size }) => size > 0)
    .sort((a, b) => (a.after > a.before) - (b.after > b.before) || b.size - a.size);
  const body = emptied(byId("trades"));
  for (const trade of trades) {
    const row = add(body, "tr");
    add(row, "td", plans.assets[trade.asset], "text");
    add(row, "td", tradeName(trade), trade.after > trade.before ? "text buy" : "text sell");
    add(row, "td", trade.size < 5e-5 ? "<0.01%" : format(trade.size, "percent"));
    // Sizes are rounded to a millionth of wealth, so the value gets no more digits than that bears.
    const unit = 10 ** Math.ceil(Math.log10(wealth / MILLION));
    const value = wealth ? Math.round((trade.size * wealth) / unit) * unit : null;
    if (plans.initial_wealth !== 1) add(row, "td", format(value, wealth < 1000 ? "ratio" : "count"), "money");
    for (const weight of [trade.before, trade.after]) add(row, "td", format(weight, "percent"));
  }
  const buys = trades.filter(({ before, after }) => after > before).length;
  const turnover = format(sum(trades.map(({ size }) => size)), "rough");
  const total = trades.length ? `${trades.length - buys} to sell and ${buys} to buy, ${turnover} in all.` : "Nothing is traded.";
  byId("trade-total").textContent = `${total} ${flagsOf(cell.periods[period])}`;
}

function listUntraded(now) {
  const body = emptied(byId("untraded"));
  const untraded = now.filter(({ before, after }) => before === after && after !== 0);
  for (const { asset, after } of untraded.sort((a, b) => b.after - a.after)) {
    const row = add(body, "tr");
    add(row, "td", plans.assets[asset], "text");
    const isFrozen = plans.frozen[chosen("trade-period")]?.includes(asset);
    add(row, "td", isFrozen ? "Frozen or halted" : "Hold", "text").colSpan = plans.initial_wealth === 1 ? 2 : 3;
    for (const weight of [after, after]) add(row, "td", format(weight, "percent"));
  }
}

function drawBars(id, rows) {
  const size = ({ before, after, benchmark }) => Math.max(Math.abs(before), Math.abs(after), benchmark ?? 0);
  const shown = rows.filter(size).sort((a, b) => size(b) - size(a)).slice(0, plans.most_bars).sort((a, b) => b.after - a.after);
  const { data, layout } = report.cell_charts.weights;
  const traces = data
    .filter(({ meta }) => shown.some((row) => row[meta]))
    .map((trace) => ({ ...trace, y: shown.map(({ name }) => name), x: shown.map((row) => row[trace.meta]) }));
  draw(id, traces.length ? { data: traces, layout } : report.empty, 80 + Math.max(shown.length * (shown.length > 14 ? 19 : 28), 40));
}

function drawWeights(now) {
  drawBars("weights", now.map((position) => ({ ...position, name: plans.asset_labels[position.asset] })));
  plans.groups.forEach(({ groups }, chart) => {
    const rows = groups.map(({ name, members, benchmark }) => {
      const own = now.filter(({ asset }) => members.includes(asset));
      const [before, after] = ["before", "after"].map((side) => sum(own.map((position) => position[side])));
      return { name, before, after, benchmark: benchmark?.[chosen("trade-period")] };
    });
    drawBars(`groups-${chart}`, rows);
  });
}

function drawHoldings(cell) {
  const held = new Map();
  for (const [period, asset, , after] of cell.positions) {
    if (after === 0) continue;
    if (!held.has(asset)) held.set(asset, plans.days.map(() => null));
    held.get(asset)[period - 1] = after / MILLION;
  }
  const size = ([, weights]) => sum(weights.map(Math.abs));
  const rows = [...held].sort((a, b) => size(b) - size(a)).slice(0, MOST_ROWS);
  const cut = rows.length < held.size ? `These are the largest ${rows.length} of the ${held.size} assets ever held.` : "";
  byId("holdings-note").textContent = rows.length ? cut : "This plan holds only cash.";
  byId("holdings").hidden = !rows.length;
  if (!rows.length) return;
  const { data, layout } = report.cell_charts.holdings;
  const trace = { ...data[0], y: rows.map(([asset]) => plans.asset_labels[asset]), z: rows.map(([, weights]) => weights) };
  draw("holdings", { data: [trace], layout }, Math.max(220, 80 + 17 * rows.length));
}

// Such as "at most 25.0%", or "at most 20.0% to 31.4%" for a bound that changes with the period.
function allowed(lows, highs, kind) {
  const [low, high] = [lows, highs].map((bounds) => {
    const known = bounds.filter((bound) => bound !== null).sort((a, b) => a - b);
    return [...new Set([known[0], known.at(-1)].slice(0, known.length).map((bound) => format(bound, kind)))];
  });
  if (low.length === 1 && high.length === 1) return low[0] === high[0] ? low[0] : `${low} to ${high}`;
  const said = [low.length && `at least ${low.join(" to ")}`, high.length && `at most ${high.join(" to ")}`];
  return said.filter(Boolean).join(", ");
}

function listLimits({ limits: { values, binds, bounds } }) {
  const body = emptied(byId("limits"));
  const oftenestFirst = [...plans.limits.names.entries()].sort(([a], [b]) => sum(binds[b]) - sum(binds[a]));
  oftenestFirst.forEach(([limit, name]) => {
    const applies = (_, period) => values[limit][period] !== null;
    const [kind, [lows, highs], count] = [plans.limits.kinds[limit], plans.limits.bounds[bounds][limit], sum(binds[limit])];
    const periods = values[limit].filter(applies).length;
    if (!periods) return;
    const row = add(body, "tr");
    add(row, "td", name, "text");
    add(row, "td", allowed(lows.filter(applies), highs.filter(applies), kind), "text");
    add(row, "td", plans.days.length > 1 ? `${count} of ${periods}` : count ? "yes" : "no", count ? "flag" : "");
    values[limit].forEach((value, period) => {
      const entry = add(row, "td", format(value, kind), binds[limit][period] ? "binds" : "");
      entry.title = allowed([lows[period]], [highs[period]], kind);
    });
  });
}
