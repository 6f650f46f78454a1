// Shows what the controls choose.
"use strict";

function show() {
  drawCharts();
  if (!plans) return;
  showCell();
  showStressTest();
}

document.addEventListener("change", show);
addEventListener("beforeprint", () => document.querySelectorAll("#mandate, #notices").forEach((fold) => (fold.open = true)));
show();
for (const [id, [figure]] of Object.entries(report.charts)) {
  if (figure.data[0]?.type !== "heatmap") continue;
  byId(id)?.on("plotly_click", ({ points }) => {
    [byId("cardinality").selectedIndex, byId("risk_aversion").selectedIndex] = points[0].pointNumber;
    show();
  });
}
