import html
import json
import re
import shutil
import subprocess

import pytest

WATCH = """<script>
const errors = [];
addEventListener("error", (event) => errors.push(event.message));
addEventListener("securitypolicyviolation", (event) => errors.push(event.blockedURI));
const text = (selector) => [...document.querySelectorAll(selector)].map((node) => node.textContent.trim());
const rows = (selector) => [...document.querySelectorAll(`${selector} tr`)].map((row) =>
  [...row.cells].map((node) => node.textContent).join("|"));
const chart = (id) => document.getElementById(id).data;
async function click(selector, across, down) {
  const area = document.querySelector(selector), box = area.getBoundingClientRect();
  const at = { clientX: box.x + across * box.width, clientY: box.y + down * box.height, bubbles: true };
  for (const kind of ["mousemove", "mousedown", "mouseup"]) {
    await new Promise((resolve) => setTimeout(resolve, 100));
    area.dispatchEvent(new MouseEvent(kind, at));
  }
}
function choose(id, option) {
  const select = document.getElementById(id) ?? document.querySelector(`[data-axis="${id}"]`);
  select.selectedIndex = [...select.options].findIndex((each) => each.text === option);
  select.dispatchEvent(new Event("change", { bubbles: true }));
}
</script>"""
ANSWER = """<script>
setTimeout(async () => {
  const answer = await (async () => { %s })().catch((error) => void errors.push(String(error)));
  await new Promise((resolve) => setTimeout(resolve, 100));
  const drawn = [...document.querySelectorAll(".chart:has(svg)")].map((chart) => chart.id);
  const seen = { answer, errors, drawn, hacked: "hacked" in window, words: document.body.innerText };
  document.body.innerHTML = "<output></output>";
  document.body.firstChild.textContent = JSON.stringify(seen);
}, 100);
</script>"""


@pytest.fixture
def browse(tmp_path):
    """Open a result's report in Chromium, with no network, run a script in it, and say what it showed."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")

    def browse(result, script=""):
        page = result.to_html(tmp_path / "report.html")
        start, _, end = page.read_text("utf-8").replace("<title>", WATCH + "<title>", 1).rpartition("</body>")
        page.write_text(start + ANSWER % script + end, "utf-8")
        flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            f"--user-data-dir={tmp_path / 'profile'}",
            "--virtual-time-budget=5000",
            "--dump-dom",
        ]
        dom = subprocess.run([chromium, *flags, page.as_uri()], capture_output=True, timeout=180, check=True)
        seen = json.loads(
            html.unescape(dom.stdout.decode().rpartition("<output>")[2].partition("</output>")[0])
        )
        assert seen["errors"] == [] and not seen["hacked"]
        assert not re.search(r"\b(NaN|nan|undefined|null|None)\b(?! run)", seen["words"])
        return seen

    return browse
