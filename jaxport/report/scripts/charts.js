// The page's data, and how its numbers and charts are shown. User text only ever goes in as textContent.
"use strict";

const report = JSON.parse(document.getElementById("report-data").textContent);
const byId = (id) => document.getElementById(id);
const chosen = (id) => byId(id)?.selectedIndex ?? 0;
const AXES = [...document.querySelectorAll("[data-axis]")].sort((a, b) => a.dataset.axis - b.dataset.axis);
const choices = () => AXES.map((select) => select.selectedIndex);

const decimals = (places, style = "decimal") =>
  new Intl.NumberFormat("en-US", { style, minimumFractionDigits: places, maximumFractionDigits: places }).format;
const [whole, fourPlaces] = [decimals(0), decimals(4)];
const FORMATS = {
  wealth: (value) => (Math.abs(value) < 1000 ? fourPlaces : whole)(value),
  percent: decimals(2, "percent"),
  rough: decimals(1, "percent"),
  ratio: decimals(2),
  count: whole,
  number: new Intl.NumberFormat("en-US", { maximumSignificantDigits: 4 }).format,
};
const format = (value, kind) => (value === null ? "–" : FORMATS[kind](value).replace(/^-(?=[0.%]*$)/, ""));

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function emptied(node) {
  node.replaceChildren();
  return node;
}

function draw(id, figure, height) {
  if (!byId(id)) return;
  const { data, layout } = structuredClone(figure); // plotly writes its ranges into what it is given
  if (height) byId(id).style.height = `${(layout.height = height)}px`;
  const config = { responsive: true, displayModeBar: false, showTips: false };
  Plotly.react(id, data, { ...layout, template: report.template }, config);
}

// The numbers that a cut stands for. An axis of length one holds for every choice.
function numbersOf(array, places, [choice, ...later]) {
  if (!places.length) return array;
  const [place, ...rest] = places;
  if (place === "all") return array.map((part) => numbersOf(part, rest, later));
  return numbersOf(array[Math.min(place === "chosen" ? choice : place, array.length - 1)], rest, later);
}

const outline = (x0, x1, y0, y1) => ({ type: "rect", x0, x1, y0, y1, line: { color: "#e8892f", width: 2 } });

function filled(figure) {
  const found = [];
  function fill([key, entry]) {
    if (!entry?.cut) return [key, entry];
    found.push(numbersOf(report.surface[entry.cut], entry.at, choices()));
    return [key, found.at(-1)];
  }
  const data = figure.data.map((trace) => Object.fromEntries(Object.entries(trace).map(fill)));
  if (found.length && found.flat(2).every((value) => value === null)) return report.empty;
  if (data[0]?.type !== "heatmap") return { data, layout: figure.layout };
  const [x, y] = [chosen("risk_aversion"), chosen("cardinality")];
  return { data, layout: { ...figure.layout, shapes: [outline(x - 0.5, x + 0.5, y - 0.5, y + 0.5)] } };
}

function drawCharts() {
  for (const [id, figures] of Object.entries(report.charts)) draw(id, filled(figures[chosen("measure")] ?? figures[0]));
  for (const label of document.querySelectorAll("[data-shows]")) {
    label.textContent = (AXES[label.dataset.shows] ?? byId(label.dataset.shows)).selectedOptions[0].text;
  }
}
