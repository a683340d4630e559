"""The units of the fields, which the problem file gives only through the units of its outputs."""

import tomllib

from rbcli.online.bundle import Bundle

_READINGS = {"point", "mean", "max", "min"}  # the outputs that have the unit of what they read


def field_units(bundle: Bundle) -> tuple[str, str]:
    """Return the unit of u and that of a stress. Each is empty unless the outputs agree on it."""
    tables = tomllib.loads(bundle.problem_text).get("output", {}) if bundle.units else {}
    of_u, of_stress = set[str](), set[str]()
    for name, table in tables.items():
        if name in bundle.units and table.keys() & _READINGS:
            (of_u if table.get("of", "u").startswith("u") else of_stress).add(bundle.units[name])
    u, stress = (units.pop() if len(units) == 1 else "" for units in (of_u, of_stress))
    return u, stress
