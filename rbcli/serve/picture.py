"""What the page needs to draw a field: the mesh once, and then the values of each answer."""

from base64 import b64encode
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.online.bundle import Geometry
from rbcli.physics.elasticity.stress import COMPONENTS
from rbcli.serve.designs import Solved
from rbcli.serve.served import Document, number, table
from rbcli.serve.triangles import section, surface

_AXES = ("x", "y", "z")
_STRESSES = {
    "von_mises": "von Mises stress",
    "s1": "greatest principal stress",
    "s2": "middle principal stress",
    "s3": "least principal stress",
}
_DRAWN, _LEAST, _MOST = 0.1, 0.005, 0.4  # the largest displacement as drawn, beside the part's size


def packed(array: Any, dtype: str) -> str:
    return b64encode(np.ascontiguousarray(array, dtype).tobytes()).decode()


class Picture:
    """The drawing of a mesh. Points are centred, so that single precision is enough anywhere."""

    def __init__(self, geometry: Geometry, units: tuple[str, str], moves: bool) -> None:
        self.points, self.cells, self.moves = geometry.points, geometry.cells, moves
        self.low, self.high = self.points.min(axis=0), self.points.max(axis=0)
        self.centre, self.dimension = (self.low + self.high) / 2, self.points.shape[1]
        self.regions = np.zeros(len(self.cells)) if geometry.regions is None else geometry.regions
        triangles, self._owners = surface(self.cells, self.dimension)
        self.nodes, self._triangles = np.unique(triangles, return_inverse=True)
        self._usual_scale: float | None = None
        self.fields = {"u": ("u", units[0])}
        if geometry.solid:
            stresses = _STRESSES | {name: f"stress {name[1:]}" for name in COMPONENTS}
            along = {f"u{axis}": f"displacement along {axis}" for axis in _AXES[: self.dimension]}
            self.fields = {name: (label, units[1]) for name, label in stresses.items()}
            self.fields |= {
                n: (own, units[0]) for n, own in ({"|u|": "displacement"} | along).items()
            }

    def description(self) -> Document:
        return {
            "dimension": self.dimension,
            "triangles": packed(self._triangles, "<u4"),
            "points": packed(self.points[self.nodes] - self.centre, "<f4"),
            "regions": packed(self.regions[self._owners], "<u4"),
            "fields": [{"name": n, "label": own} for n, (own, _) in self.fields.items()],
        }

    def of(self, solved: Solved, row: int, view: Document) -> Document:
        """Return the field that a `view` asks for, or nothing if the answer has no value.

        The values at the surface's nodes come first, and then those at the vertices of any cut.
        """
        u = solved.field(row).reshape(len(self.points), -1)
        name, field = self._field(solved, u, view.get("field"))
        if not np.isfinite(field).all():
            return {}
        reply: Document = {}
        points = placed = solved.answer.points(0) if self.moves else self.points
        if view.get("deformed") and u.shape == points.shape:
            reply["scale"] = self._scale(np.linalg.norm(u, axis=1).max())
            placed = points + reply["scale"] * u
        values, vertices = field[self.nodes], placed[self.nodes]
        if cut := table("cut", view.get("cut")):
            axis, at = self._plane(cut)
            plane = section(self.cells, self.points[:, axis] - at)
            values, vertices = np.r_[values, plane.of(field)], np.r_[vertices, plane.of(placed)]
            reply["cut"] = {"axis": axis, "at": at, "offset": at - self.centre[axis]}
            reply["cut"]["regions"] = packed(self.regions[plane.owners], "<u4")
        if reply or self.moves:
            reply["points"] = packed(vertices - self.centre, "<f4")
        low, high, top = float(field.min()), float(field.max()), field.argmax()
        is_flat = high - low <= 1e-12 * abs(high)
        label, unit = self.fields.get(name, (name, ""))
        reply["field"] = {"name": name, "label": label, "unit": unit, "low": low, "high": high}
        reply["field"]["shares"] = packed(
            (values - low) / (np.inf if is_flat else high - low), "<f4"
        )
        if not is_flat:
            reply["peak"] = {"point": points[top].tolist()}
            reply["peak"]["drawn"] = (placed[top] - self.centre).tolist()
        return reply

    def _field(self, solved: Solved, u: Array, name: Any) -> tuple[str, Array]:
        if name is not None and name not in [*self.fields]:
            raise InputError(f"There is no field {name!r:.80}.", f"Choose from {[*self.fields]}.")
        if u.shape[1] == 1:
            return "u", u[:, 0]
        if name in _STRESSES:
            return name, solved.stresses[name]
        if name in COMPONENTS:
            return name, solved.stresses["stress"][:, COMPONENTS.index(name)]
        if name in ("ux", "uy", "uz"):
            return name, u[:, _AXES.index(name[1])]
        return "|u|", np.linalg.norm(u, axis=1)

    def _scale(self, largest: float) -> float:
        """Magnify a displacement. The factor stays while it can, so that a larger load shows."""
        share = largest / (self.high - self.low).max()
        if share and not _LEAST < (self._usual_scale or 0) * share < _MOST:
            scale = float(f"{_DRAWN / share:.1g}")
            self._usual_scale = self._usual_scale or scale
            return scale
        return self._usual_scale or 1

    def _plane(self, cut: Document) -> tuple[int, float]:
        share = number("The cut's share", cut.get("share"))
        if self.dimension < 3 or cut.get("axis") not in _AXES or share is None:
            raise InputError("That is no cut of a 3D part.", 'Give its "axis" and its "share".')
        axis = _AXES.index(cut["axis"])
        # A plane that lies exactly in a face of the part would draw that face twice.
        share = np.clip(share + 1e-6, 1e-5, 1 - 1e-5)
        return axis, float(self.low[axis] + share * (self.high - self.low)[axis])
