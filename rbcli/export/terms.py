"""The Foster or Cauer terms of each port's thermal impedance, as a table."""

from pathlib import Path

import numpy as np

from rbcli.files.table_writer import write_table
from rbcli.system.impedance import Foster


def write(path: Path, ports: dict[str, Foster], is_ladder: bool) -> None:
    """R is in K/W, C in J/K and tau in s. A ladder's rows go from the port inwards."""
    batches = []
    for name, terms in ports.items():
        resistances, capacitances = (
            terms.cauer() if is_ladder else (terms.resistances, terms.tau / terms.resistances)
        )
        batch = {"port": [name] * len(resistances), "term": 1 + np.arange(len(resistances))}
        batch |= {"R": resistances, "C": capacitances}
        batches.append(batch if is_ladder else batch | {"tau": terms.tau})
    write_table(path, batches)  # type: ignore[arg-type]
