"""The report as a real browser lays it out."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
from policies import as_solution, random_controller, renamed
from support import random_model

from jaxprune.report import write_report

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--allow-file-access-from-files"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# The report allows no script, so a page around it does the measuring.
INSPECTOR = """<!DOCTYPE html><script>
function measure(frame) {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  const box = element => element.getBoundingClientRect();
  const outside = (a, b) => Math.max(b.left - a.left, a.right - b.right, b.top - a.top, a.bottom - b.bottom) > 1;
  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom - 2 && b.top < a.bottom - 2;
  const labels = all("#controller svg text");
  return {
    overflows: page.documentElement.scrollWidth > frame.clientWidth,
    plots: all("svg").map(svg => Math.min(box(svg).width, box(svg).height)),
    cut: all("svg text").filter(text => outside(box(text), box(text.closest("svg")))).map(text => text.textContent),
    overlapping: labels.filter((a, at) => labels.slice(at + 1).some(b => overlap(box(a), box(b)))).length,
    smallest: Math.min(...labels.map(text => box(text).height)),
    injected: all("script, img").length,
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    text: page.body.innerText,
  };
}
onload = () => {
  document.querySelector("pre").textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(measure));
};
</script><pre></pre><iframe src="report.html" width="1100"></iframe><iframe src="report.html" width="380"></iframe>"""


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")
def test_a_large_report_is_legible_on_a_desktop_and_a_phone(tmp_path):
    pytest.importorskip("matplotlib")
    actions = ["<img src=x onerror=alert(1)>", "$5 or $6", "a-long-name-" * 9]
    model = renamed(random_model(0, states=6, observations=3), actions=actions, observations=["low", "middle", "high"])
    write_report(as_solution(model, [random_controller(model, 60)]), tmp_path / "report.html")
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    result = subprocess.run(
        [*command, (tmp_path / "inspector.html").as_uri()],
        capture_output=True,
        encoding="utf-8",
        timeout=120,
        check=True,
    )
    desktop, phone = json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", result.stdout, re.DOTALL)[1]))
    for page in (desktop, phone):
        assert len(page["plots"]) == 5 and min(page["plots"]) > 80
        assert (page["overflows"], page["cut"], page["overlapping"]) == (False, [], 0)
        assert (page["injected"], page["fetched"]) == (0, 0)
        assert actions[0] in page["text"] and actions[1] in page["text"]
    assert desktop["smallest"] >= 9
