"""The container of a .lvm file: a zip of one JSON document and plain arrays. Opening one runs no code."""

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from lvraster.errors import LVRasterError, require

MAX_BYTES = 2**30
_MAX_DOCUMENT_BYTES = 2**24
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


class Unsupported(LVRasterError):
    """A file that may be whole, but that this release will not open."""


class Section:
    """One object of the document. Each entry is checked as it is taken."""

    def __init__(self, entries: Any, archive: zipfile.ZipFile) -> None:
        self.entries, self._archive = _checked(entries, dict), archive

    def __contains__(self, key: str) -> bool:
        return self.entries.get(key) is not None

    def text(self, key: str) -> str:
        return _checked(self.entries[key], str)

    def flag(self, key: str) -> bool:
        return _checked(self.entries[key], bool)

    def count(self, key: str) -> int:
        return _checked(self.entries[key], int)

    def number(self, key: str) -> float:
        value = self.entries[key]
        require(type(value) in (int, float) and math.isfinite(value), f"found {value!r:.40} for a number")
        return float(value)

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(_checked(item, str) for item in _checked(self.entries[key], list))

    def array(self, key: str) -> np.ndarray:
        """An entry names the member that holds its array. Unlike `np.load`, this trusts no size in the header."""
        content = self._archive.read(self.text(key))
        stream = io.BytesIO(content)
        require(np.lib.format.read_magic(stream) == (1, 0), "unknown array format")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        require(dtype.str in ("<f8", "<i8", "|b1", "|u1") and not fortran, f"an array has type {dtype}")
        array = np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape).copy()
        require(np.isfinite(array).all(), "an array holds NaN or infinity")
        return array

    def section(self, key: str) -> "Section":
        return self.holding(self.entries[key])

    def sections(self, key: str) -> list["Section"]:
        return [self.holding(item) for item in _checked(self.entries[key], list)]

    def part(self, key: str, read: Callable[["Section"], Value]) -> Value | None:
        """What `read` makes of an optional section."""
        return read(self.section(key)) if key in self else None

    def holding(self, entries: Any) -> "Section":
        """Other entries, whose arrays are in the same file."""
        return Section(entries, self._archive)


def pack(document: dict[str, Any]) -> bytes:
    """The same document always gives the same bytes, so their hash identifies it."""
    members: dict[str, bytes] = {}
    text = json.dumps(_without_arrays(document, "", members), indent=1, allow_nan=False)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in {_DOCUMENT: text.encode(), **members}.items():
            entry = zipfile.ZipInfo(name)
            entry.create_system, entry.external_attr = 3, 0o644 << 16
            archive.writestr(entry, content)
    return buffer.getvalue()


@contextmanager
def unpacking(content: bytes, name: str) -> Iterator[Section]:
    """Yield the document. Whatever goes wrong in reading it is reported as damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_modest(sum(entry.file_size for entry in archive.infolist()), name)
            require(archive.getinfo(_DOCUMENT).file_size <= _MAX_DOCUMENT_BYTES, "its description is over 16 MiB")
            yield Section(json.loads(archive.read(_DOCUMENT)), archive)
    except Unsupported:
        raise
    except _DAMAGE as error:
        raise LVRasterError(
            f"{name} is damaged or is not an lvraster model ({str(error).rstrip('.')}). "
            "Copy it again, or make one with `lvraster fit`."
        ) from error


def require_modest(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise Unsupported(
            f"{name} holds {size / 2**30:.1f} GiB; a model may hold 1 GiB at most. Check that it is the right file."
        )


def _checked(value: Any, kind: type[Value]) -> Value:
    require(type(value) is kind, f"found {value!r:.40} for a {kind.__name__}")
    return value


def _without_arrays(value: Any, path: str, members: dict[str, bytes]) -> Any:
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(value), allow_pickle=False)
        members[f"{path}npy"] = buffer.getvalue()
        return f"{path}npy"
    if isinstance(value, dict):
        return {key: _without_arrays(item, f"{path}{key}.", members) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(item, f"{path}{index}.", members) for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value
