"""Dataclasses of arrays and numbers in a zip file, exactly and without pickles.

`document.json` holds the structure and `arrays.bin` the arrays' bytes; zip's checksums reveal damage. Reading
builds only the classes that the reader's own type hints name, so a file can't choose what runs.
"""

import dataclasses
import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import MISSING
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from scipy import sparse

from ..errors import RunFolderError
from .files import FORMAT_VERSION, atomic, check_version, reading


def write_archive(path: Path, sections: Mapping[str, Any], keep_as: Path | None = None) -> None:
    """Store named values: None, numbers, text, enums, arrays, CSR arrays, and containers of those."""
    data = bytearray()
    document = {name: _encode(value, data) for name, value in sections.items()}
    with atomic(path, keep_as) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("document.json", json.dumps({"format_version": FORMAT_VERSION} | document))
        archive.writestr("arrays.bin", data)


def _encode(value: Any, data: bytearray) -> Any:
    if isinstance(value, Enum):
        return {"class": type(value).__name__, "member": value.value}
    if isinstance(value, np.generic):
        return {"scalar": _encode(np.asarray(value), data)}
    if value is None or isinstance(value, (int, float, str)):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # BLAS sums in an order that depends on the layout, so the strides are part of the value.
        layout = {"dtype": value.dtype.str, "shape": value.shape, "strides": value.strides}
        offset = len(data)
        data += value.tobytes()
        return {"array": offset} | layout
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return {"csr": _encode((matrix.data, matrix.indices, matrix.indptr), data), "shape": matrix.shape}
    if isinstance(value, tuple):
        return [_encode(item, data) for item in value]
    if isinstance(value, list):
        return {"list": [_encode(item, data) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [_encode(pair, data) for pair in value.items()]}
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), data) for field in _fields(type(value))}
        return {"class": type(value).__name__, "fields": fields}
    raise TypeError(f"A checkpoint can't hold {value!r}.")


class Archive:
    """An archive that has been read whole and found undamaged."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path), zipfile.ZipFile(path) as archive:
            self._document = json.loads(archive.read("document.json"))
            self.version = int(self._document["format_version"])
            check_version(path, self.version)
            self._data = archive.read("arrays.bin")

    def read(self, section: str, kind: Any = None) -> Any:
        """Return a section as the type `kind`, with nothing left out.

        A field that a class has gained since takes its default. Any other difference in fields is refused.
        """
        with reading(self.path):
            return self._decode(self._document[section], _classes(kind))

    def read_plain(self, section: str) -> Any:
        """Return a section without its classes: a dataclass as a dict of its fields, an enum by value."""
        with reading(self.path):
            return self._decode(self._document[section], None)

    def _decode(self, node: Any, classes: tuple[Any, ...] | None) -> Any:
        if isinstance(node, list):
            return tuple(self._decode(item, classes) for item in node)
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return self._array(node)
        if "scalar" in node:
            return self._array(node["scalar"])[()]
        if "csr" in node:
            return sparse.csr_array(self._decode(node["csr"], ()), shape=tuple(node["shape"]))
        if "list" in node:
            return list(self._decode(node["list"], classes))
        if "dict" in node:
            return dict(self._decode(node["dict"], classes))
        if classes is None:
            if "member" in node:
                return node["member"]
            return {name: self._decode(item, None) for name, item in node["fields"].items()}
        named = [kind for kind in classes if kind.__name__ == node["class"]]
        # A class that has been renamed is still known where it is the only one that fits.
        if len(named or classes) != 1:
            raise TypeError(f"it holds a {node['class']} where none is expected")
        (kind,) = named or classes
        return kind(node["member"]) if "member" in node else self._record(node["fields"], kind)

    def _record(self, stored: dict[str, Any], kind: Any) -> Any:
        fields = _fields(kind)
        known = {field.name for field in fields}
        needed = {field.name for field in fields if field.default is field.default_factory is MISSING}
        faults = [f"has the unknown field {name!r}" for name in sorted(stored.keys() - known)]
        faults += [f"lacks the field {name!r}" for name in sorted(needed - stored.keys())]
        if faults:
            raise RunFolderError(
                f"{self.path} can't be read without loss: its {kind.__name__} {' and '.join(faults[:3])}. "
                "Use the release of distributed-sa that wrote it, or a later one."
            )
        return kind(**{name: self._decode(item, _field_classes(kind)[name]) for name, item in stored.items()})

    def _array(self, node: dict[str, Any]) -> Any:
        dtype, shape, strides = np.dtype(node["dtype"]), node["shape"], node["strides"]
        values = np.frombuffer(self._data, dtype, math.prod(shape), node["array"]).reshape(shape)
        if values.size == 0 or list(values.strides) == strides:
            return values.copy()
        reaches = [stride * (length - 1) for stride, length in zip(strides, shape, strict=True)]
        memory = np.zeros(sum(map(abs, reaches)) + dtype.itemsize, np.uint8)
        array = np.ndarray(shape, dtype, memory, -sum(min(reach, 0) for reach in reaches), strides)
        array[...] = values
        return array


def _fields(kind: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.init]


@cache
def _field_classes(kind: Any) -> dict[str, tuple[Any, ...]]:
    return {name: _classes(hint) for name, hint in get_type_hints(kind).items()}


def _classes(hint: Any) -> tuple[Any, ...]:
    """Return the dataclasses and enums that a type hint mentions."""
    kind = get_origin(hint) or hint
    if isinstance(kind, type) and (dataclasses.is_dataclass(kind) or issubclass(kind, Enum)):
        return (kind,)
    return tuple(dict.fromkeys(found for part in get_args(hint) for found in _classes(part)))
