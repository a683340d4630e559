"""The file modelDescription.xml of an FMI 2.0 unit."""

import re
from collections import Counter
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rbcli.errors import InputError
from rbcli.export.interface import Interface
from rbcli.version import __version__

_NOT_TEXT = re.compile("[^ -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")  # of an XML attribute
_CELSIUS, _WATT = {"K": "1", "offset": "273.15"}, {"kg": "1", "m": "2", "s": "-3"}
# With these, an importer can convert a value or check a connection. Other units are only names.
_BASE_UNITS = {
    **{base: {base: "1"} for base in ("K", "m", "s", "kg", "A")},
    **{"degC": _CELSIUS, "\u00b0C": _CELSIUS, "W": _WATT, "kW": _WATT | {"factor": "1000"}},
    **{"N": {"kg": "1", "m": "1", "s": "-2"}, "Pa": {"kg": "1", "m": "-1", "s": "-2"}},
}


def description(interface: Interface, name: str, guid: str) -> bytes:
    """The value references count the parameters, the results, the states and their derivatives."""
    bundle, results, states = interface.bundle, _results(interface), interface.states
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_NOT_TEXT.sub(" ", bundle.problem_name),
        guid=guid,
        description=_NOT_TEXT.sub(" ", " ".join([interface.description, *bundle.notices])),
        generationTool=f"rbdo {__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    shared = {"canNotUseMemoryManagementFunctions": "true", "canGetAndSetFMUstate": "true"}
    kinds = {"ModelExchange": {"completedIntegratorStepNotNeeded": "true"}} if states else {}
    kinds["CoSimulation"] = {"canHandleVariableCommunicationStepSize": "true"}
    for kind, own in kinds.items():
        element = SubElement(root, kind, shared | own, modelIdentifier=name)
        SubElement(SubElement(element, "SourceFiles"), "File", name=f"{name}.c")
    units = {key: _NOT_TEXT.sub(" ", unit) for key, unit in interface.units.items()}
    definitions = SubElement(root, "UnitDefinitions") if units else Element("unused")
    for unit in sorted(set(units.values())):
        element = SubElement(definitions, "Unit", name=unit)
        if unit in _BASE_UNITS:
            SubElement(element, "BaseUnit", _BASE_UNITS[unit])
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    if interface.experiment:
        SubElement(root, "DefaultExperiment", interface.experiment)
    variables = SubElement(root, "ModelVariables")

    def variable(real: dict[str, str], **attributes: str) -> str:
        """Add a variable, and return its index."""
        reference = str(len(variables))
        element = SubElement(variables, "ScalarVariable", attributes, valueReference=reference)
        SubElement(element, "Real", real)
        return str(len(variables))

    def unit_of(key: str) -> dict[str, str]:
        return {"unit": units[key]} if key in units else {}

    for p in interface.parameters:
        limits = {"start": p.reference, "min": p.low, "max": p.high}
        real = unit_of(p.name) | {key: repr(float(value)) for key, value in limits.items()}
        if p in interface.fixed:
            variable(real, name=p.name, causality="parameter", variability="fixed")
        else:
            variable(real, name=p.name, causality="input")
    outputs = {}
    for result, source, text in results:
        is_difference = {"relativeQuantity": "true"} if result != source in units else {}
        real = unit_of(source) | is_difference
        index = variable(real, name=result, causality="output", description=text)
        outputs[index] = {"dependencies": ""} if result in interface.delayed else {}
    stem, taken = "mode", {element.get("name") for element in variables}
    while any(stem in (each or "") for each in taken):
        stem += "_"
    indices = [variable({}, name=f"{stem}{i}", initial="calculated") for i in range(1, states + 1)]
    rates = [variable({"derivative": x}, name=f"der({stem}{i})") for i, x in enumerate(indices, 1)]

    structure = SubElement(root, "ModelStructure")
    parts = {
        "Outputs": [*outputs],
        "Derivatives": rates,
        "InitialUnknowns": [*outputs, *indices, *rates],
    }
    for part, listed in parts.items():
        unknowns = SubElement(structure, part) if listed else structure
        for index in listed:
            SubElement(
                unknowns, "Unknown", outputs[index] if part == "Outputs" else {}, index=index
            )
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _results(interface: Interface) -> list[tuple[str, str, str]]:
    """Each output of the unit: its name, the model's output that gives its unit, and a text."""
    outputs, expansion = interface.outputs, interface.bundle.model.expansion
    doubt = "; EIM's share is estimated" if expansion.is_estimated else ""
    doubt += "; infinite in model exchange" if interface.states else ""
    results = [(name, name, "An output") for name in outputs]
    results += [
        (f"{name}_bound", name, f"Limits the distance from the finite element value{doubt}")
        for name in outputs
    ]
    names = Counter([*(p.name for p in interface.parameters), *(name for name, *_ in results)])
    for name, count in names.items():
        if count > 1 or not name or _NOT_TEXT.search(name):
            raise InputError(
                f"{name!r} cannot name a variable of an FMU, where the parameters, the outputs and "
                "each NAME_bound need distinct, printable names.",
                "Rename it in the problem file, and run that again.",
            )
    text = f"The same for the field, in the energy norm{interface.bound_span}{doubt}"
    return [*results, ("error_bound", "", text)]
