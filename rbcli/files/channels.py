"""The headers that data loggers write, such as `101 <Tj> (C)` or `Elapsed time`."""

import re
from collections.abc import Mapping, Sequence

from rbcli.files.headers import loose, loose_name
from rbcli.files.units import split_unit

TIME = "time"
_DATE_HEADERS = ("date", "datum")
# In order of preference.
_TIME_HEADERS = (
    *("elapsedtime", "elapsed", "relativetime", "testtime", "seconds", "zeit", "uhrzeit"),
    *("timestamp", "datetime", "date/time", "date-time", "date&time", "dateandtime"),
    *("zeitstempel", *_DATE_HEADERS),
)
_CHANNEL = re.compile(r"(ch|chan|channel|kanal|ai|dev|mod|tc|sensor|input)?\d*", re.IGNORECASE)
_UNIT = re.compile(r"[°º]?[CFK]|[dD]eg[CFK]?|[mk]?[WVAN]|[kMG]?Pa|[mu]?[ms]|sec|min|h|℃|%")


def renamed(headers: Sequence[str], names: Mapping[str, str]) -> list[str]:
    """Return the headers, with the name that the user gave in place of each that has one.

    A header is given in full, or without its unit. An empty name hides the column.
    """
    result = list(headers)
    for given, name in names.items():
        for form in (str.strip, loose, loose_name):
            if hits := [i for i, own in enumerate(headers) if own and form(own) == form(given)]:
                for i in hits:
                    unit = split_unit(headers[i])[1]
                    result[i] = f"{name} {unit}".strip() if name else f"unused: {headers[i]}"
                break
    return result


def recognised(headers: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the headers, with the plain name in place of each logger's form of a missing name."""
    result, keys = list(headers), {loose(name) for name in names}
    stems = [split_unit(header)[0] for header in headers]
    if TIME in names and TIME not in map(loose, stems):
        # The letter t is the time, unless the problem has such a name itself.
        hits = [i for i, stem in enumerate(stems) if stem == "t" and "t" not in names]
        hits += [i for key in _TIME_HEADERS for i, stem in enumerate(stems) if loose(stem) == key]
        for i in [i for i in hits if stems[i] not in names][:1]:
            result[i] = f"{TIME} {split_unit(headers[i])[1]}".strip()
    present = {loose_name(header) for header in result}
    for i, header in enumerate(result):
        if loose_name(header) not in keys:
            forms = (_as_channel(header, name) for name in names if loose(name) not in present)
            result[i] = next(filter(None, forms), header)
    return result


def _as_channel(header: str, name: str) -> str | None:
    """Return `name` with its unit, if the header has only a channel and a unit besides."""
    stem, bracketed = split_unit(header)
    if bracketed[1:-1] == name and not _UNIT.fullmatch(name):  # as in CH1 (Tj)
        stem, bracketed = f"{stem} {name}", ""
    flags = re.IGNORECASE if len(name) > 1 else 0
    if not (match := re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", stem, flags)):
        return None
    before, after = (
        re.findall(r"[^\s_:<>/,#@.()\[\]-]+", part)
        for part in (stem[: match.start()], stem[match.end() :])
    )
    if before and not (after or bracketed) and _UNIT.fullmatch(name) and ":" not in stem:
        return None  # in CH1 C, the C is a unit
    after = [word for word in after if word != "in"]
    if after and not bracketed and _UNIT.fullmatch(after[-1]):
        bracketed = f"({after.pop()})"
    if not all(_CHANNEL.fullmatch(word) for word in (*before, *after)):
        return None
    return f"{name} {bracketed}".strip()


def date_column(headers: Sequence[str]) -> int | None:
    """Return the position of a column that holds the date of each clock time."""
    return next((i for i, own in enumerate(headers) if loose_name(own) in _DATE_HEADERS), None)
