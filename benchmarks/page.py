"""The figures of docs/serve.md: python benchmarks/page.py

It needs the extras `serve` and `test`, and Chromium.
"""

import json
import shutil
import subprocess
import time

import numpy as np
import psutil
from harness import at_most, main
from playwright.sync_api import sync_playwright
from studies import RBDO, bundle

MOVE = """async (position) => {
  const slider = document.querySelector("[aria-label=film]"), started = performance.now();
  const answered = new Promise((f) => document.addEventListener("answered", f, { once: true }));
  slider.value = position;
  slider.dispatchEvent(new Event("input"));
  await answered;
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - started;
}"""


def update():
    """Milliseconds from a slider's move to the frame after the answer is drawn."""
    line = [*RBDO, "serve", bundle("heat-sink"), "--port=0", "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as server, sync_playwright() as playwright:
        try:
            flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=flags
            )
            tab = browser.new_page(viewport={"width": 1440, "height": 900})
            tab.goto(json.loads(server.stdout.readline())["url"])
            tab.wait_for_selector("#outputs td")
            time.sleep(1)
            devtools = tab.context.new_cdp_session(tab)
            devtools.send("Performance.enable", {"timeDomain": "threadTicks"})
            before = _cpu_seconds(server, devtools)
            times = [tab.evaluate(MOVE, position) for position in range(0, 1000, 20)]
            own, every = 1e3 * (_cpu_seconds(server, devtools) - before) / len(times)
        finally:
            server.terminate()
    at_most("update, median on the clock", np.median(times), 50, f"slowest {max(times):.0f}")
    detail = f"{every:.0f} with all of Chromium and Playwright"
    at_most("update, CPU of the server and the page's thread", own, 50, detail)


def _cpu_seconds(server, devtools):
    """Of the server and the page's main thread, and of all processes that this script started."""
    metrics = {m["name"]: m["value"] for m in devtools.send("Performance.getMetrics")["metrics"]}
    used = {p.pid: sum(p.cpu_times()[:2]) for p in psutil.Process().children(recursive=True)}
    return np.array([used[server.pid] + metrics["TaskDuration"], sum(used.values())])


if __name__ == "__main__":
    main(update)
