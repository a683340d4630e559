"""A model as an FMI 2.0 unit: its description, its C source, and a binary."""

import hashlib
import re
import tempfile
import uuid
import zipfile
from pathlib import Path

import numpy as np

from rbcli.export import c
from rbcli.export.fmu_description import description
from rbcli.export.interface import Interface
from rbcli.files.atomic import replacing
from rbcli.kernel.build import BuildError, compile_c
from rbcli.progress import Reporter

_FLAGS = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-DDISABLE_PREFIX"]


def write(path: Path, interface: Interface, reporter: Reporter) -> dict[str, object]:
    name = c.identifier(path.stem)
    source, guid = _source(interface, name)
    files = {
        "modelDescription.xml": description(interface, name, guid),
        f"sources/{name}.c": source,
    }
    try:
        binary = _compiled(source)
        files[_place_of(binary, name)] = binary
    except BuildError as error:
        reporter.notice(
            f"{path} has sources but no binary, as {error}. Its importer must compile it."
        )
    with replacing(path) as new, zipfile.ZipFile(new, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in files.items():
            archive.writestr(member, content)
    if interface.no_exchange:
        reporter.notice(
            f"{path} offers co-simulation but no model exchange: {interface.no_exchange}."
        )
    return {"binary": len(files) > 2, "model_exchange": bool(interface.states)}


def _source(interface: Interface, name: str) -> tuple[bytes, str]:
    """The unit's one C file, and the GUID that ties it to its description."""
    model, template = c.sources(interface, name).source, c.template("fmu.c.in")
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(model.encode()).digest()[:16])}}}"
    limits = np.array([(p.reference, p.low, p.high) for p in interface.parameters], float)
    starts, lows, highs = (c.listed([*c.doubles(each), "0"], 4) for each in limits.reshape(-1, 3).T)
    functions = re.findall(r"^(?:FMI\([^,]+, |NO_\w+\()(\w+)", template.template, re.MULTILINE)
    unit = template.substitute(
        prefix=name,
        PREFIX=name.upper(),
        guid=guid,
        starts=starts,
        lows=lows,
        highs=highs,
        states=interface.states,
        scale=interface.state_scale,
        aliases="\n".join(f"ALIAS({function})" for function in functions),
    )
    return (model + unit).encode("ascii"), guid


def _compiled(source: bytes) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        file, binary = Path(scratch, "unit.c"), Path(scratch, "unit.lib")
        file.write_bytes(source)
        compile_c([*_FLAGS, file, "-lm", "-o", binary])
        return binary.read_bytes()


def _place_of(binary: bytes, name: str) -> str:
    """The binary's header says which system it is for. With a cross compiler, that is not this."""
    if binary.startswith(b"\x7fELF"):
        return f"binaries/linux{32 * binary[4]}/{name}.so"
    if binary.startswith(b"MZ"):
        optional_header = int.from_bytes(binary[60:64], "little") + 24
        return f"binaries/win{32 * binary[optional_header + 1]}/{name}.dll"
    if bits := {b"\xce\xfa": 32, b"\xcf\xfa": 64, b"\xca\xfe": 64}.get(binary[:2]):
        return f"binaries/darwin{bits}/{name}.dylib"
    raise BuildError("FMI 2.0 has no folder for the compiler's target")
