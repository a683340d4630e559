"""Tiny models with closed forms, and a real server on loopback for them."""

import json
import subprocess
import sys
from contextlib import contextmanager
from http.client import HTTPConnection

NAME = "<img src=x> & <b>bar</b>"
# u = base + q x / k
BAR = f"""
name = "{NAME}"
[parameters]
k = {{ range = [1, 100], reference = 10, scale = "log" }}
q = {{ range = [0, 80], unit = "W/m^2" }}
base = [0, 50]
[mesh]
box = [[0, 0, 0], [2, 1, 1]]
nodes = [5, 3, 3]
[equation]
diffusion = "k"
[boundary.held]
where = "x == 0"
dirichlet = "base"
[boundary.end]
where = "x == 2"
flux = "q"
[output.tip]
mean = "end"
unit = "degC"
"""
# The plate is insulated, so its mean is base + (the integral of q + all tiles' watts) / 2.
STORE = """
name = "store"
[parameters]
q = [-4, 8]
base = [0, 50]
[time]
end = 10
step = 1
[mesh]
box = [[0, 0], [1, 1]]
nodes = [3, 3]
[equation]
diffusion = 1
capacity = 2
source = "q"
initial = "base"
[power_map.cells]
on = "domain"
tiles = [2, 1]
range = [0, 4]
[output.level]
mean = "domain"
"""
# The same command as `rbdo serve`, with a patience for stalled clients that suits a test.
MAIN = """
from rbcli.serve import connections
connections.STALL_SECONDS = 2
from rbcli.cli.main import app
app()
"""


@contextmanager
def started(model, port=0, **options):
    line = [sys.executable, "-c", MAIN, "serve", model, f"--port={port}", "--set=base=20", "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, **options) as process:
        try:
            yield json.loads(process.stdout.readline())["url"], process
        finally:
            process.terminate()


def connect(url):
    return HTTPConnection(url.removeprefix("http://"), timeout=60)


def post(url, path, body):
    """Return the status and the JSON of the reply."""
    connection = connect(url)
    connection.request("POST", path, body if isinstance(body, str) else json.dumps(body))
    response = connection.getresponse()
    reply = response.status, json.load(response)
    connection.close()
    return reply
