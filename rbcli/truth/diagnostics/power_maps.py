"""The refusals and notices about power maps on a mesh."""

from collections.abc import Iterator

from rbcli.errors import InputError
from rbcli.truth.diagnostics.checks import check_not_singular, check_separable_dirichlet
from rbcli.truth.form_terms import FieldTerm, FormTerm
from rbcli.truth.layout import Layout


def check_power_maps(layout: Layout, form_terms: list[FormTerm], terms: list[FieldTerm]) -> None:
    for tiles in layout.tiles:
        check_not_singular(layout, form_terms, pinned=False)  # No map would balance other loads.
        check_separable_dirichlet(terms, "with a power map", "Write it so.")
        if layout.on_contact(abs(tiles.loads).sum(axis=0).A1):
            raise InputError(
                f"{tiles.key}.on: the face lies on a contact, where u has two values.",
                "Name the region on the side that is heated.",
            )
        if layout.drift(layout.spread(tiles.key, tiles.subdomain)) > 1e-9:
            raise InputError(
                f"{tiles.key}: a parameter changes the shape or thickness of its place unevenly, "
                "so a tile's watts would not stay evenly spread.",
                "Let [map] and thickness only shift or scale that face or region as a whole.",
            )


def power_map_notices(layout: Layout) -> Iterator[str]:
    for tiles in (tiles for tiles in layout.tiles if len(tiles.coarse_cells)):
        yield (
            f"{tiles.key}: in {len(tiles.coarse_cells):,} of the heated cells, the nodes are "
            "farther apart than a tile is wide, along the map or beneath it. All watts arrive, but "
            "a single hot tile will seem cooler than it is. Use smaller cells there, or order = 2."
        )
