"""The manual's examples run, its links lead somewhere, and its generated pages are current."""

import re
import runpy

import pytest
from support import ROOT, rbdo, rbdo_json, validation_rows

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TOOLS = runpy.run_path(ROOT / "docs/tools/examples.py")


def essence(page):
    """The examples, without the comments and time limits that do not make them other ones."""
    noise = r" +# .*| --time-limit \d+"
    return [(name, re.sub(noise, "", text)) for _, name, text in TOOLS["examples"](page)]


TODAY = [page for page in PAGES if any(not name for name, _ in essence(page))]
# The examples of each released manual must keep working. Equal ones run only once.
RUN = list(TODAY)
for released in sorted(ROOT.glob("tests/fixtures/manual-*/*.txt"), reverse=True):
    if not any(essence(released) == essence(page)[: len(essence(released))] for page in RUN):
        RUN.append(released)


def without_time_limit(arguments):
    """Run a command. Released examples have time limits, and no test may depend on the clock."""
    if "--time-limit" in arguments:
        at = arguments.index("--time-limit")
        del arguments[at : at + 2]
    rbdo(arguments)


@pytest.mark.parametrize("page", RUN, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_the_examples_run(page, request):
    if any(name.endswith(".geo") for name, _ in essence(page)):
        request.getfixturevalue("gmsh")
    with TOOLS["brief_stages"](page):
        TOOLS["run_examples"](page, without_time_limit)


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
