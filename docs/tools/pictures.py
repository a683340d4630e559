"""Draw the guides' pictures from their own examples: python docs/tools/pictures.py [PAGE]...

The examples of a page run in an empty folder. One further command then saves a figure, which
becomes docs/pictures/PAGE.png. benchmarks/gallery.py draws the gallery.
"""

import contextlib
import shlex
import sys
import tempfile
from pathlib import Path

from examples import brief_stages, run_examples
from PIL import Image

from rbcli.cli.main import app

DOCS = Path(__file__).resolve().parent.parent
WIDTH, COLOURS = 900, 128  # which keep the files small
COMMANDS = {
    "advection": "plot field --set speed=0.2 --out",
    "changing-in-time": "predict --set q=5000 --history fan.csv --plot",
    "ci-and-clusters": "plot bound --out",
    "data": "plot field --out",
    "elasticity": "plot field --set modulus=200e9 --set ratio=0.3 --set pull=5000 --out",
    "imported": "predict --store chain --set q1=0.5 --plot",
    "large-models": "plot decay --out",
    "mesh-error": "plot mesh --out",
    "meshes": "plot mesh --store artifacts/kept-die --out",
    "nonlinear": "plot field --set hot=1000 --out",
    "power-maps": "predict --set h=20000 --powers die=watts.txt --plot",
    "problem-file": "plot field --set k=3 --set q=0.5 --out",
    "random-fields": "plot field --model rb-galerkin --out",
    "studies": "optimize --minimize '10*k + h' --subject-to 'inner <= 350' --set q=600 --figure",
    "time": "predict --set P=50 --plot",
    "training": "plot bound --out",
    "tutorial": "plot field --model rb-galerkin --set power=20 --set paste=1e4 --set film=50 --out",
}


def rbdo(arguments):
    if code := app(arguments, standalone_mode=False):
        sys.exit(f"rbdo {shlex.join(arguments)} exited with {code}.")


def draw(name):
    page = DOCS / f"{name}.md"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), brief_stages(page):
        run_examples(page, rbdo)
        rbdo([*shlex.split(COMMANDS[name]), "picture.png"])
        image = Image.open("picture.png").convert("RGB")
    image.thumbnail((WIDTH, WIDTH // 2), Image.Resampling.LANCZOS)
    image = image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(DOCS / "pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for page in sys.argv[1:] or COMMANDS:
        draw(page)
