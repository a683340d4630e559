"""Tell from a file's content which of rbdo's results it is, if any.

The signs are those that every release has written, so the results of older releases are known too.
"""

import mmap
import re
from contextlib import suppress
from enum import Enum
from pathlib import Path

from rbcli.files.interrupts import interrupts_deferred


class Kind(Enum):
    """What a file holds. Each value is the phrase that messages use."""

    ARTIFACT = "an artifact of a store"
    BUNDLE = "a bundle"
    DAMAGED = "a damaged artifact or bundle"
    C = "C source from rbdo"
    FMU = "an FMU from rbdo"
    NETLIST = "a SPICE netlist from rbdo"
    STATE_SPACE = "a state space from rbdo"
    TERMS = "a table of Foster or Cauer terms from rbdo"
    ANSWERS = "a table of answers from rbdo"
    ARRAY = "a two-dimensional array of floats"
    FIGURE = "a figure from rbdo"
    REPORT = "a report from rbdo"
    VTU = "a VTU file of fields from rbdo"
    PVD = "the index of a series from rbdo"
    XDMF = "an XDMF file of fields from rbdo"
    XDMF_ARRAYS = "the arrays of an XDMF file from rbdo"
    FIELDS = "an HDF5 file of fields from rbdo"
    EMPTY = "an empty file"
    OTHER_HDF5 = "another program's HDF5 file"
    OTHER = "a file of another kind"


_HDF5 = b"\x89HDF\r\n\x1a\n"
_XML = rb"<\?xml[^>]*>\s*"
# For each kind: the pattern that its files start with, and then the text that they contain.
_SIGNS = (
    (Kind.C, rb"/\* Written by rbdo", b""),
    (Kind.NETLIST, rb"\* Written by rbdo", b""),
    (Kind.STATE_SPACE, rb"MATLAB 5.{,300}Written by rbdo", b""),
    (Kind.TERMS, rb"(\xef\xbb\xbf)?port,term,R,C(,tau)?\r?\n", b""),
    (Kind.ARRAY, rb"\x93NUMPY.{4}\{'descr': '[<>]f8', [^(]*\(\d+, \d+\)", b""),
    (Kind.FIGURE, rb"\x89PNG.{,99}Software\0Matplotlib", b""),
    (Kind.FIGURE, rb"%PDF", b"/Creator (Matplotlib"),
    (Kind.FIGURE, _XML + rb"<!DOCTYPE svg", b"<dc:title>Matplotlib"),
    (Kind.REPORT, rb"<!DOCTYPE html>", b": rbdo report</title>"),
    (Kind.VTU, _XML + rb"<VTKFile[^>]*>\s*<!--This file was created by meshio", b'Name="u"'),
    (Kind.PVD, _XML + rb'<VTKFile[^>]*>\s*<Collection>\s*<DataSet timestep="0" file=', b"0.vtu"),
    (Kind.XDMF, _XML + rb"<Xdmf ", b'<Grid Name="query_0"'),
    (Kind.ANSWERS, rb'(?:"[^"]*"|[^"\n])*?relative_error_bound\W+certified', b""),
)
_HEAD_BYTES = 1 << 16
_ARRAY_NAME = re.compile(rb'<DataArray [^>]*?Name="([^"]*)"')
_OUR_ARRAYS = set(b"Points connectivity offsets types u stress von_mises s1 s2 s3".split())


def kind_of(path: Path) -> Kind:
    """The kind of a regular file."""
    if not path.stat().st_size:
        return Kind.EMPTY
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        head = content[:_HEAD_BYTES]
        if head.startswith((_HDF5, b"rbdo format ")) or head.startswith(_HDF5, 512):
            return _kind_of_hdf5(path, head.startswith(b"rbdo format "))
        if head.startswith(b"PK") and _is_fmu(path):
            return Kind.FMU
        for kind, start, text in _SIGNS:
            if re.match(start, head, re.DOTALL) and content.find(text) >= 0:
                is_foreign = kind is Kind.VTU and {*_ARRAY_NAME.findall(content)} - _OUR_ARRAYS
                return Kind.OTHER if is_foreign else kind
    return Kind.OTHER


def _kind_of_hdf5(path: Path, is_sealed: bool) -> Kind:
    import h5py

    errors = suppress(OSError, LookupError, ValueError, RuntimeError)  # those of a damaged file
    # A Python file takes no HDF5 lock, which a program that has the file open would refuse.
    with errors, interrupts_deferred(), path.open("rb") as raw, h5py.File(raw, "r") as file:
        if {"format_version", "rbdo_version", "kind"} <= file.attrs.keys():
            return Kind.BUNDLE if file.attrs["kind"] == b'"bundle"' else Kind.ARTIFACT
        if not file.attrs and {"cells", "u"} <= file.keys():
            if "u/0" in file:
                return Kind.XDMF_ARRAYS
            if "points" in file and getattr(file["u"], "ndim", 0) >= 2:
                return Kind.FIELDS
    return Kind.DAMAGED if is_sealed else Kind.OTHER_HDF5


def _is_fmu(path: Path) -> bool:
    import zipfile

    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as archive:
        return b'generationTool="rbdo ' in archive.read("modelDescription.xml")
    return False
