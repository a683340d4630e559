"""A model as an FMI 2.0 co-simulation unit: its description, its C source, and a binary."""

import hashlib
import re
import sys
import tempfile
import uuid
import zipfile
from collections import Counter
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from rbcli.errors import InputError
from rbcli.export import c
from rbcli.export.interface import Interface
from rbcli.files.atomic import replacing
from rbcli.kernel.build import BuildError, compile_c
from rbcli.progress import Reporter
from rbcli.version import __version__

_PLATFORMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("win", "dll")}
_NOT_TEXT = re.compile("[^ -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")  # of an XML attribute


def write(path: Path, interface: Interface, reporter: Reporter) -> dict[str, object]:
    with replacing(path) as temporary:
        lacking = _write(temporary, interface, c.identifier(path.stem))
    if lacking:
        reporter.notice(
            f"{path} has sources but no binary, as {lacking}. Its importer must compile it."
        )
    return {"binary": not lacking}


def _write(path: Path, interface: Interface, name: str) -> str | None:
    """Write the unit, and return the reason if it has no binary."""
    results, parameters = _results(interface), interface.parameters
    model = c.sources(interface, name).source
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(model.encode()).digest()[:16])}}}"
    limits = np.array([(p.reference, p.low, p.high) for p in parameters], float).reshape(-1, 3)
    starts, lows, highs = ("".join(f"{x}, " for x in c.doubles(column)) for column in limits.T)
    source = model + c.template("fmu.c.in").substitute(
        prefix=name, PREFIX=name.upper(), guid=guid, starts=starts, lows=lows, highs=highs
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(interface, results, name, guid))
        archive.writestr(f"sources/{name}.c", source)
        if sys.platform not in _PLATFORMS:
            return f"FMI 2.0 names no binary for {sys.platform}"
        system, suffix = _PLATFORMS[sys.platform]
        with tempfile.TemporaryDirectory() as scratch:
            file, binary = Path(scratch, "unit.c"), Path(scratch, f"{name}.{suffix}")
            file.write_text(source, "ascii")
            flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"]
            try:
                compile_c([*flags, file, "-lm", "-o", binary])
            except BuildError as error:
                return str(error)
            archive.write(
                binary, f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{binary.name}"
            )
    return None


def _results(interface: Interface) -> list[tuple[str, str]]:
    """The names and descriptions of the outputs, in the order of their value references."""
    outputs, expansion = interface.outputs, interface.bundle.model.expansion
    doubt = "; EIM's share is estimated" if expansion.is_estimated else ""
    results = [(name, "An output") for name in outputs]
    results += [
        (f"{name}_bound", f"Limits the distance from the finite element value{doubt}")
        for name in outputs
    ]
    names = Counter([*(p.name for p in interface.parameters), *(name for name, _ in results)])
    for name, count in names.items():
        if count > 1 or not name or _NOT_TEXT.search(name):
            raise InputError(
                f"{name!r} cannot name a variable of an FMU, where the parameters, the outputs and "
                "each NAME_bound need distinct, printable names.",
                "Rename it in the problem file, and run that again.",
            )
    if "error_bound" not in names:
        span = interface.bound_span
        results.append(("error_bound", f"The same for the field, in the energy norm{span}{doubt}"))
    return results


def _description(
    interface: Interface, results: list[tuple[str, str]], name: str, guid: str
) -> bytes:
    bundle = interface.bundle
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_NOT_TEXT.sub(" ", bundle.problem_name),
        guid=guid,
        description=_NOT_TEXT.sub(" ", " ".join([interface.description, *bundle.notices])),
        generationTool=f"rbdo {__version__}",
        variableNamingConvention="flat",
    )
    simulation = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=name,
        canHandleVariableCommunicationStepSize=str(interface.has_variable_step).lower(),
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
    )
    SubElement(SubElement(simulation, "SourceFiles"), "File", name=f"{name}.c")
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    if interface.experiment:
        SubElement(root, "DefaultExperiment", interface.experiment)
    variables = SubElement(root, "ModelVariables")

    def variable(**attributes: str) -> Element:
        reference = str(len(variables))
        element = SubElement(variables, "ScalarVariable", attributes, valueReference=reference)
        return SubElement(element, "Real")

    for p in interface.parameters:
        limits = {"start": p.reference, "min": p.low, "max": p.high}
        if p in interface.fixed:
            real = variable(name=p.name, causality="parameter", variability="fixed")
        else:
            real = variable(name=p.name, causality="input")
        real.attrib.update({key: repr(float(value)) for key, value in limits.items()})
    for result, text in results:
        variable(name=result, causality="output", description=text)
    structure = SubElement(root, "ModelStructure")
    for part, attributes in (("Outputs", interface.output_attributes), ("InitialUnknowns", {})):
        unknowns = SubElement(structure, part)
        for index in range(len(variables) - len(results), len(variables)):
            SubElement(unknowns, "Unknown", attributes, index=str(index + 1))
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)
