"""What every table of a problem file has in common."""

from typing import Any

from pydantic import BaseModel, ConfigDict

Formula = Any  # a number or a string; checked where it is parsed, which knows the key


class Table(BaseModel):
    """The string under each field describes that key. `make reference` puts it in the manual."""

    model_config = ConfigDict(extra="forbid")

    def _at_most_one(self, *keys: str) -> list[str]:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}; keep one of them")
        return given
