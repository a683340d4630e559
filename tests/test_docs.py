"""Each page's examples, in order: `sh` and `python` blocks run; `file=NAME` blocks are saved."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from support import ROOT, rbdo, rbdo_json, validation_rows

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def examples(page):
    """Without comments, which do not make an example another one."""
    run = [block for block in blocks(page) if block[1] or block[0] in ("sh", "python")]
    return [(kind, name, re.sub(r" +# .*", "", text)) for kind, name, text in run]


TODAY = [page for page in PAGES if {"sh", "python"} & {kind for kind, _, _ in blocks(page)}]
# The examples of each released manual must keep working. Those that still stand run only once.
RELEASED = [
    page
    for page in sorted(ROOT.glob("tests/fixtures/manual-*/*.txt"))
    if not any(examples(page) == examples(now)[: len(examples(page))] for now in TODAY)
]


@pytest.mark.parametrize("page", TODAY + RELEASED, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_the_examples_run(page, request):
    for kind, name, text in blocks(page):
        if name.endswith(".geo"):
            request.getfixturevalue("gmsh")
        if name:
            Path(name).write_text(text)
        elif kind == "python":
            exec(compile(text, page.name, "exec"), {})
        elif kind == "sh":
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "rbdo"
                rbdo(arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_generated_reference_is_current():
    for path, text in runpy.run_path(ROOT / "docs/tools/reference.py")["pages"]().items():
        assert path.read_text("utf-8") == text, "Run `make reference`."


def test_the_readme_lists_every_page_and_the_gallery_every_problem():
    readme, gallery = (
        (ROOT / name).read_text("utf-8") for name in ("README.md", "docs/gallery.md")
    )
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    names = [row["name"] for row in rbdo_json("problems")["problems"]]
    assert sorted(re.findall(r"^\| `(.+?)` \|", gallery, re.M)) == sorted(names)


def test_each_row_of_the_validation_table_has_a_test():
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/*/test_*.py"))
    rows = re.findall(r"^\| ([^|]+) \|", (ROOT / "docs/validation.md").read_text("utf-8"), re.M)
    checked = set(re.findall(r'assert_validated\("([^"]+)"', sources))
    assert set(rows[1:]) == set(validation_rows()) == checked
