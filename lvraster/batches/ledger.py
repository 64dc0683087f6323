"""What a batch remembers of each output: whose it is, and from what it was finished."""

import hashlib
import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.files.locks import locked
from lvraster.files.publishing import write_bytes
from lvraster.files.urls import UrlPath
from lvraster.mapping.job import JobOptions
from lvraster.model.model import Model
from lvraster.scenes.scene import Scene
from lvraster.storage.remote import version_of_copy
from lvraster.tables.table import Table
from lvraster.version import __version__

LEDGER_NAME = ".lvraster"


def read_entry(output: Path) -> dict[str, Any]:
    return read_json(_place(output))


def read_json(file: Path) -> dict[str, Any]:
    """A file's JSON object, which is empty if the file is absent or damaged."""
    with suppress(OSError):
        content = file.read_bytes()
        # Apart from the reading, since a bucket that cannot be reached raises a ValueError too.
        with suppress(TypeError, ValueError):
            return dict(json.loads(content))
    return {}


def write_entry(output: Path, entry: dict[str, Any]) -> None:
    write_bytes(_place(output), json.dumps(entry).encode())


def owner_of(output: Path) -> str | None:
    """The input that an existing output was made from."""
    return read_entry(output).get("input") if output.exists() else None


@contextmanager
def reserved(outputs: Iterable[Path]) -> Iterator[bool]:
    """Yield whether no other run is working on these outputs. If so, none can begin."""
    locks = [_place(output).with_suffix(".lock") for output in sorted(outputs) if not isinstance(output, UrlPath)]
    with ExitStack() as stack:
        yield all(stack.enter_context(locked(lock)) for lock in locks)


@contextmanager
def marker_in(folder: Path) -> Iterator[list[str]]:
    """A new file, which only those who share this very folder can see. A bucket is the same for all, and needs none."""
    if isinstance(folder, UrlPath):
        yield []
        return
    with tempfile.NamedTemporaryFile(prefix="reachable-", dir=folder / LEDGER_NAME) as marker:
        yield [marker.name]


def fingerprint(source: Scene | Table, model: Model, options: JobOptions, made: list[Path]) -> str:
    """Changes whenever the output would, and whenever one of the `made` files is touched or removed."""
    # A GIS may rewrite a style, which leaves the map as good as it was.
    files = [
        version_of_copy(file) or (str(file), file.exists() if file.suffix in (".qml", ".qlr") else _stamp(file))
        for file in (*source.files, *made)
    ]
    # Sidecar files, geometries and --wavelengths count by what they say.
    facts: list[Any] = [source.bands.good, source.bands.positions, source.bands.fwhm, source.bands.names]
    if isinstance(source, Scene):
        facts += [source.gain, source.offset, source.nodata, repr(source.grid), repr(source.masks), source.versions]
    reading = replace(options.scene, wavelengths=None, mask=None, area=None), replace(options.table, wavelengths=None)
    settings = (reading, options.map, options.predict)
    parts = (files, [np.asarray(fact).tolist() for fact in facts], settings)
    return hashlib.sha256(repr((parts, model.sha256, __version__)).encode()).hexdigest()


def _stamp(file: Path) -> tuple[int, int] | None:
    """Size and time, since hashing a scene would mean reading it."""
    if not file.exists():
        return None
    parts = [part.stat() for part in ([file, *file.rglob("*")] if file.is_dir() else [file])]
    return sum(part.st_size for part in parts), max(part.st_mtime_ns for part in parts)


def _place(output: Path) -> Path:
    """A file for each output, so that workers, and runs side by side, never write the same one."""
    return output.parent / LEDGER_NAME / f"{output.name}.json"
