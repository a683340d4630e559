"""`report`: one HTML page that needs no other file, script or network."""

import base64
import io
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from rbcli.errors import InputError, SolverError
from rbcli.files.atomic import replacing
from rbcli.files.guard import check_targets
from rbcli.files.kinds import Kind
from rbcli.online.model import Model
from rbcli.pipeline.status import status
from rbcli.progress import Reporter
from rbcli.report.gallery import Gallery
from rbcli.report.reference import input_tables, reference_answer
from rbcli.report.tables import ReportTable, describe
from rbcli.report.verdict import verdict
from rbcli.version import __version__
from rbcli.workspace import models
from rbcli.workspace.folder import StorePath, opened

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { border-bottom: 2px solid #d5dbe3; margin-top: 2.5rem }
h3 { font-size: 1rem; margin: 1.2rem 0 .3rem }
nav a { margin-right: 1rem }
.tables { display: flex; flex-wrap: wrap; gap: 0 3rem }
.tables > div { max-width: 100%; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .15rem 1.2rem .15rem .4rem; vertical-align: top }
td:not(:last-child) { white-space: nowrap }
th { border-bottom: 1px solid #8894a4 }
tbody tr:nth-child(even) { background: #f2f4f7 }
pre { background: #f2f4f7; padding: 1rem; overflow-x: auto }
p { white-space: pre-line }
#s0 + p { font-size: 1.15rem; font-weight: 600 }
img { max-width: 100%; display: block; margin: 1rem 0 }
"""
_TITLES = {
    "mesh": "Mesh",
    "field": "A field",
    "bound": "Bound against true error",
    "decay": "Decay",
    "loss": "Training",
    "modes": "Modes",
}


def write_report(store: StorePath, path: Path | None, reporter: Reporter) -> Path:
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} would hold an HTML page.", "End the name in .html.")
    with opened(store, reporter, write=False) as workspace, reporter.task("report"):
        path = path or workspace.folder / "report.html"
        check_targets([(path, Kind.REPORT)])
        workspace.current("mesh")
        inventory = status(store).summary
        current = {
            name: describe(name.partition("-")[0], row["summary"])
            for name, row in inventory["artifacts"].items()
            if "summary" in row and workspace.is_current(name)
        }
        missing = "<p>There is no current evaluation: run <code>rbdo eval</code>.</p>"
        lines = accuracy["lines"] if (accuracy := verdict(workspace)) else []
        lines = lines or ["There is no current model to judge: run `rbdo run`."]
        lines += [f"Note: {text}" for text in inventory["notices"]]
        sections = {"Verdict": "".join(f"<p>{escape(line)}</p>" for line in lines)}
        sections["Accuracy"] = _tables(current.pop("converge", [])[:1])
        sections["Accuracy"] += _tables(current.pop("eval")) if "eval" in current else missing
        if accuracy:
            name = "rb-galerkin" if workspace.is_current("greedy") else "rb-galerkin-pod"
            sections |= _reference(Model(models.bundle_of(workspace, name)))
        sections["Problem"] = f"<pre>{escape(workspace.setup.problem_text)}</pre>"
        gallery = Gallery(workspace, {})
        for kind, title in _TITLES.items():
            sections[title] = "".join(
                _image(name, figure) for name, figure in gallery.figures(kind)
            )
        sections["Stages"] = _tables([table for tables in current.values() for table in tables])
        sections["Store"] = _tables(describe("status", inventory | {"notices": []}))
        description = workspace.problem.document.description
        with replacing(path) as temporary:
            page = _page(
                workspace.setup.problem_name, description, {t: s for t, s in sections.items() if s}
            )
            temporary.write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
    return path


def _reference(model: Model) -> dict[str, str]:
    """Return the sections on the model's inputs, and on its answer at their reference values."""
    try:
        tables, figures = reference_answer(model)
        answer = _tables(tables) + "".join(_image(name, own) for name, own in figures.items())
    except (InputError, SolverError) as error:  # as when each query must bring its own data
        answer = f"<p>There is no answer at the reference values. {escape(error.cause)}</p>"
    return {"Inputs": _tables(input_tables(model)), "An answer": answer}


def _page(name: str, description: str, sections: dict[str, str]) -> str:
    links = "".join(f'<a href="#s{i}">{title}</a> ' for i, title in enumerate(sections))
    first, *others = (
        f'<h2 id="s{i}">{title}</h2>\n{sections[title]}\n' for i, title in enumerate(sections)
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(name)}: rbdo report</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(name)}</h1>
<p>{escape(description)}</p>
{first}<nav>{links}</nav>
{"".join(others)}
<p>Written by rbdo {__version__}. Bounds and eval's errors are distances from the finite element
solution; the mesh's error is that solution's estimated distance from the PDE's.</p>
</body>
</html>
"""


def _tables(tables: list[ReportTable]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = [
        f"<div><h3>{escape(table.title)}</h3><table>"
        + (f"<thead>{row(table.header, 'th')}</thead>" if table.header else "")
        + f"<tbody>{''.join(row(cells, 'td') for cells in table.rows)}</tbody></table>"
        + f"<p>{escape(table.note)}</p></div>"
        for table in tables
    ]
    return f'<div class="tables">{"".join(parts)}</div>' * bool(parts)


def _image(name: str, figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, bbox_inches="tight")
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{data}">'
