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
            before = _family_seconds()
            times = [tab.evaluate(MOVE, position) for position in range(0, 1000, 10)]
            spent = _family_seconds() - before
        finally:
            server.terminate()
    at_most("update, CPU of the server and the browser", 1e3 * spent / len(times), 50)
    at_most("update, median on the clock", np.median(times), 50, f"slowest {max(times):.0f}")


def _family_seconds():
    return sum(sum(each.cpu_times()[:2]) for each in psutil.Process().children(recursive=True))


if __name__ == "__main__":
    main(update)
