"""Dataclasses to HDF5 groups and back, as plain data.

The reader is driven by the dataclass's type hints, never by the file, so a file cannot choose what
is built from it. names.py declares the stored names, and docs/format.md describes the mapping.
"""

import dataclasses
import hashlib
import json
import types
import typing
from collections.abc import Callable, Mapping
from enum import Enum
from functools import cache
from typing import Any, Generic, TypeVar

import h5py
import numpy as np

from rbcli.arrays import Sparse
from rbcli.expressions.parse import restore, stored
from rbcli.expressions.tree import Expr
from rbcli.store.names import fields_by_member

T = TypeVar("T", covariant=True)
Tree = dict[str, Any]  # a value is an array, a subtree, or JSON text


class Lazy(Generic[T]):
    """A field that stays on disk until it is called for."""

    def __init__(self, load: Callable[[], T]) -> None:
        self._load = cache(load)

    @classmethod
    def of(cls, value: T) -> "Lazy[T]":  # type: ignore[misc]
        return cls(lambda: value)

    def __call__(self) -> T:
        return self._load()


def to_tree(value: Any) -> Any:
    if isinstance(value, Lazy):
        return to_tree(value())
    if isinstance(value, np.ndarray):
        return value
    if hasattr(value, "tocsr"):
        matrix = value.tocsr()
        parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
        return {**parts, "shape": json.dumps([int(n) for n in matrix.shape])}
    if dataclasses.is_dataclass(value):
        cls: Any = type(value)
        members = _members(cls).items()
        return {name: to_tree(getattr(value, field)) for name, (field, _) in members}
    if _is_plain(value):
        return json.dumps(value, default=_plain)
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {str(key): to_tree(item) for key, item in items}


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_plain, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.generic | Expr)


def _plain(value: Any) -> Any:
    return stored(value) if isinstance(value, Expr) else value.item()


def fingerprint(value: Any) -> str:
    """SHA-256 of the content alone: equal results hash equally, whenever they were computed."""
    digest = hashlib.sha256()

    def feed(node: Any) -> None:
        if isinstance(node, dict):
            for key in sorted(node):
                digest.update(f"/{key}:".encode())
                feed(node[key])
            digest.update(b";")
        elif isinstance(node, np.ndarray):
            digest.update(f"{node.dtype.str}{node.shape}".encode())
            digest.update(np.ascontiguousarray(node).reshape(-1).view(np.uint8).data)
        else:
            digest.update(node.encode())

    feed(to_tree(value))
    return digest.hexdigest()


def write_tree(group: h5py.Group, tree: Tree) -> None:
    for name, node in tree.items():
        if isinstance(node, dict):
            write_tree(group.create_group(name), node)
        elif isinstance(node, np.ndarray):
            group.create_dataset(name, data=node)
        else:
            group.attrs[name] = np.bytes_(node.encode())


def member(group: h5py.Group, name: str) -> Any:
    """A dataset or group that lies in this very file and needs no filter plug-in."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"'{name}' is missing, or is a link to somewhere else")
    node = group[name]
    if isinstance(node, h5py.Dataset):
        filtered = node.id.get_create_plist().get_nfilters()
        if node.is_virtual or node.external or filtered or node.dtype.kind not in "biuf":
            raise ValueError(f"'{name}' is not a plain array of numbers in this file")
        if node.id.get_storage_size() < node.nbytes:
            raise ValueError(f"'{name}' is larger than what is stored of it")
    return node


Guard = Callable[[Callable[[], Any]], Any]


def read(group: h5py.Group, name: str, hint: Any, guard: Guard) -> Any:
    """The value called `name`, as type `hint`. `guard` wraps the reads that are put off."""
    if typing.get_origin(hint) is Lazy:
        inner = typing.get_args(hint)[0]
        return Lazy(lambda: guard(lambda: read(group, name, inner, guard)))
    hint = _without_none(hint)
    if name in group.attrs:
        return _from_json(json.loads(group.attrs[name]), hint)
    node = member(group, name)
    return node[()] if isinstance(node, h5py.Dataset) else read_group(node, hint, guard)


def read_group(
    group: h5py.Group, hint: Any, guard: Guard, moved: Mapping[str, str] | None = None
) -> Any:
    """Read a record. `moved` gives the paths of members that an older format keeps elsewhere."""
    names = [*group, *group.attrs]
    if dataclasses.is_dataclass(hint) and isinstance(hint, type):
        places = {name: (group, name) for name in names}
        for name, path in (moved or {}).items():
            parent, _, old = path.partition("/")
            if parent in group:
                places[name] = member(group, parent), old
        return hint(
            **{
                field: read(*places[name], inner, guard)
                for name, (field, inner) in _members(hint).items()
                if name in places
            }
        )
    origin, args = typing.get_origin(hint), typing.get_args(hint)
    if origin is list:
        return [read(group, str(index), args[0], guard) for index in range(len(names))]
    if origin is dict:
        return {name: read(group, name, args[1], guard) for name in names}
    return _sparse(group)


def _sparse(group: h5py.Group) -> Sparse:
    from scipy.sparse import csr_matrix

    parts = tuple(member(group, name)[()] for name in ("data", "indices", "indptr"))
    matrix = csr_matrix(parts, shape=tuple(json.loads(group.attrs["shape"])))
    matrix.check_format(full_check=True)  # SciPy's kernels trust these indices
    return matrix


@cache
def _members(cls: type) -> dict[str, tuple[str, Any]]:
    """Map each stored name of a record to the name and the type of its field."""
    hints = typing.get_type_hints(cls)
    fields = fields_by_member(cls.__name__)
    declared = {*fields.values()} == {field.name for field in dataclasses.fields(cls)}
    assert declared, f"store/names.py does not declare the fields of {cls.__name__}"
    return {member: (field, hints[field]) for member, field in fields.items()}


def _without_none(hint: Any) -> Any:
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        return next(arg for arg in typing.get_args(hint) if arg is not type(None))
    return hint


def _from_json(value: Any, hint: Any) -> Any:
    hint = _without_none(hint)
    if value is not None and isinstance(hint, type) and issubclass(hint, Enum):
        return hint(value)
    if value is not None and hint is Expr:
        return restore(value)
    if value is not None and typing.get_origin(hint) is list:
        return [_from_json(item, typing.get_args(hint)[0]) for item in value]
    if value is not None and typing.get_origin(hint) is dict:
        return {key: _from_json(item, typing.get_args(hint)[1]) for key, item in value.items()}
    return value
