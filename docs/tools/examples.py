"""Run the examples of a page of the manual in the working folder.

A block marked `file=NAME` is saved under that name. Blocks of `sh` and `python` are run.
"""

import re
import shlex
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from rbcli.problem.model import Problem

BRIEF = {"train": {"epochs": 1, "samples": 256}, "eval": {"samples": 6}, "converge": {"samples": 4}}


def examples(page):
    """Return the language, the file name and the text of each block that is saved or run."""
    blocks = re.findall(
        r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )
    return [block for block in blocks if block[1] or block[0] in ("sh", "python")]


@contextmanager
def brief_stages(page):
    """Take few samples and epochs, unless the page sets the amount or demands an accuracy."""
    brief = {} if any("--max-error" in text for _, _, text in examples(page)) else BRIEF
    own = Problem.defaults
    with patch.object(Problem, "defaults", lambda p, stage: brief.get(stage, {}) | own(p, stage)):
        yield


def run_examples(page, rbdo):
    """Run the blocks in order. `rbdo` is called with the arguments of each command."""
    for language, name, text in examples(page):
        if name:
            Path(name).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), {})
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "rbdo"
                rbdo(arguments)
