"""The .lvm file: a zip of one JSON document and plain arrays.

The document mirrors the model's dataclasses, so their class and field names are the file format. Reading is
driven by their type annotations, and never by names in the file: opening a model runs no code.
"""

import io
import json
import math
import tokenize
import types
import typing
import zipfile
import zlib
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from lvraster.errors import LVRasterError, require

FORMAT_VERSION = 1
MAX_BYTES = 2**30
_MAX_DOCUMENT_BYTES = 2**20
_DOCUMENT = "model.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    TypeError,
    ValueError,
)

Value = TypeVar("Value")


class _Unsupported(LVRasterError):
    """A file that may be whole, but that this release will not open."""


def pack(value: Any) -> bytes:
    """The same value always gives the same bytes, so their hash identifies it."""
    members: dict[str, bytes] = {}
    document = {"format": "lvraster-model", "format_version": FORMAT_VERSION, "model": _encode(value, "", members)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in {_DOCUMENT: json.dumps(document, indent=1).encode(), **members}.items():
            entry = zipfile.ZipInfo(name)
            entry.create_system, entry.external_attr = 3, 0o644 << 16
            archive.writestr(entry, content)
    return buffer.getvalue()


def unpack(content: bytes, kind: type[Value], name: str) -> Value:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _decode(_read_document(archive, name)["model"], kind, archive)
    except _Unsupported:
        raise
    except _DAMAGE as error:
        raise LVRasterError(
            f"{name} is damaged or is not an lvraster model ({str(error).rstrip('.')}). "
            "Copy it again, or make one with `lvraster fit`."
        ) from error


def require_modest(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise _Unsupported(
            f"{name} holds {size / 2**30:.1f} GiB; a model may hold 1 GiB at most. Check that it is the right file."
        )


def _read_document(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    require_modest(sum(entry.file_size for entry in archive.infolist()), name)
    require(archive.getinfo(_DOCUMENT).file_size <= _MAX_DOCUMENT_BYTES, "its description is over 1 MiB")
    document = json.loads(archive.read(_DOCUMENT))
    version = document["format_version"]
    if version > FORMAT_VERSION:
        raise _Unsupported(
            f"{name} has format version {version}, newer than this release's {FORMAT_VERSION}. Upgrade lvraster."
        )
    require(document["format"] == "lvraster-model" and version == FORMAT_VERSION, "unknown format")
    return document


def _encode(value: Any, path: str, members: dict[str, bytes]) -> Any:
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(value), allow_pickle=False)
        members[f"{path}npy"] = buffer.getvalue()
        return f"{path}npy"
    if is_dataclass(value):
        parts = {f.name: _encode(getattr(value, f.name), f"{path}{f.name}.", members) for f in fields(value)}
        return {"type": type(value).__name__, **parts}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, kind: Any, archive: zipfile.ZipFile) -> Any:
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        options = {option.__name__: option for option in typing.get_args(kind)}
        chosen = "NoneType" if value is None else value["type"] if isinstance(value, dict) else next(iter(options))
        return _decode(value, options[chosen], archive)
    if kind is np.ndarray:
        return _read_array(archive.read(value))
    if is_dataclass(kind) and isinstance(kind, type):
        # A field added in a later release takes its default.
        return kind(**{f.name: _decode(value[f.name], f.type, archive) for f in fields(kind) if f.name in value})
    if typing.get_origin(kind) is tuple:
        return tuple(_decode(item, typing.get_args(kind)[0], archive) for item in value)
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    require(type(value) is kind and kind is not float, f"found {value!r:.40} for a {kind.__name__}")
    return value


def _read_array(content: bytes) -> np.ndarray:
    """Unlike `np.load`, never allocates what the array's header merely claims."""
    stream = io.BytesIO(content)
    require(np.lib.format.read_magic(stream) == (1, 0), "unknown array format")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    require(dtype.str in ("<f8", "<i8", "|b1") and not fortran, f"an array has type {dtype}")
    array = np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape).copy()
    require(np.isfinite(array).all(), "an array holds NaN or infinity")
    return array
