"""Files that may lie inside a delivered zip."""

import io
import os
import re
import shutil
import tempfile
import threading
import time
import weakref
import zipfile
import zlib
from collections import deque
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lvraster.errors import require
from lvraster.files import kinds
from lvraster.scenes.scene import damage_refusal

MAX_MEMBER_BYTES = 64 * 2**30
ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


class _Extracted:
    """A temporary copy of the first member with its sidecars, deleted once nothing refers to it."""

    def __init__(self, archive_path: Path, members: list[str]) -> None:
        folder = Path(tempfile.mkdtemp(prefix="lvraster-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = folder / PurePosixPath(members[0]).name
        with zipfile.ZipFile(archive_path) as archive:
            for member in members:
                with archive.open(member) as source, (folder / PurePosixPath(member).name).open("wb") as copy:
                    shutil.copyfileobj(source, copy, 2**22)
                # Which of a file and its sidecar is the newer must not depend on the order of unpacking.
                saved = time.mktime((*archive.getinfo(member).date_time, 0, 0, -1))
                os.utime(copy.name, (saved, saved))


_lock = threading.Lock()
_extracted: "weakref.WeakValueDictionary[tuple[Any, ...], _Extracted]" = weakref.WeakValueDictionary()
# A worker's tasks come and go; this keeps their scene's copy alive between them.
_recent: deque[_Extracted] = deque(maxlen=2)


@dataclass(frozen=True)
class Location:
    """A file, or a member of a zip. Each process extracts a member once, since seeking within one is slow.

    Readers ask for as little as will do, since a `Remote` one must fetch it: `holding` or `open` before `on_disk`.
    """

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return self.label if self.member is None else f"{self.name} in {self.label}"

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.path, self.member)

    @property
    def name(self) -> str:
        return self.path.name if self.member is None else PurePosixPath(self.member).name

    @property
    def label(self) -> str:
        """What a scene in this file is called."""
        return str(self.path)

    @property
    def address(self) -> str:
        """The name by which the file is opened. Unlike the label, it may hold a secret."""
        return str(self.path)

    @property
    def is_folder(self) -> bool:
        return self.path.is_dir()

    @property
    def is_remote(self) -> bool:
        return False

    @property
    def size(self) -> int:
        return self.on_disk().stat().st_size

    @property
    def versions(self) -> tuple[str, ...]:
        """What tells the state of the file and its sidecars, where their paths cannot."""
        return ()

    def contents(self) -> list["Location"]:
        """The files in this folder, less the hidden ones, or in this zip."""
        if self.is_folder:
            return [Location(path) for path in sorted(self.path.iterdir()) if not path.name.startswith(".")]
        return [replace(self, member=member) for member in sorted(members_of(self.on_disk()))]

    def neighbour(self, name: str) -> "Location | None":
        """The file of just this name in the same folder, if there is one."""
        return Location(path) if (path := self.path.with_name(name)).is_file() else None

    def siblings(self, pattern: str, likely: Iterable[str] = ()) -> list["Location"]:
        """The files in the same folder whose names match, in any case. `likely` are tried if it cannot be listed."""
        if self.member is None:
            files = [Location(path) for path in sorted(self.path.parent.iterdir())]
        else:
            folder = PurePosixPath(self.member).parent
            files = [
                replace(self, member=m) for m in sorted(members_of(self.path)) if PurePosixPath(m).parent == folder
            ]
        return [file for file in files if re.fullmatch(pattern, file.name, re.I)]

    def holding(self, spans: Iterable[tuple[int, int]]) -> Path:
        """A file on disk in which the bytes from each start to each end, at least, are this file's."""
        return self.on_disk()

    def open(self) -> IO[bytes]:
        return io.FileIO(self.on_disk())

    def among_sidecars(self) -> Path:
        """A path of this name and time, beside which its sidecars lie. It may not hold the file itself."""
        return self.on_disk()

    def for_gdal(self) -> AbstractContextManager[dict[str, Any]]:
        """The keywords for `rasterio.open`."""
        return nullcontext({"fp": self.on_disk()})

    def zarr_store(self) -> Any:
        """What zarr opens, if this is a Zarr folder, and otherwise None."""
        return self.path if self.path.is_dir() else None

    def on_disk(self) -> Path:
        if self.member is None:
            return self.path
        with _lock:
            key = (self.path, self.member, self.path.stat().st_mtime_ns)
            copy = _extracted.get(key)
            if copy is None:
                copy = _extracted[key] = self._extract(self.member)
                _recent.append(copy)
            vars(self)["_copy"] = copy
        return copy.path

    def _extract(self, member: str) -> _Extracted:
        sizes, stems = members_of(self.path), (member, member.removesuffix(PurePosixPath(member).suffix))
        require(member in sizes, f"{self.path} holds no file {member}. Check its name.")
        sidecars = {(stem + suffix).lower() for stem in stems for suffix in kinds.SIDECARS}
        members = [member, *(name for name in sizes if name != member and name.lower() in sidecars)]
        size, room = sum(map(sizes.__getitem__, members)), shutil.disk_usage(tempfile.gettempdir()).free
        require(
            size <= min(room, MAX_MEMBER_BYTES),
            f"{self} unpacks to {size / 2**30:.1f} GiB; the limit is 64 GiB and the temporary folder has "
            f"{room / 2**30:.1f} GiB free. Unpack it yourself, or point TMPDIR at a larger disk.",
        )
        try:
            return _Extracted(self.path, members)
        except ZIP_DAMAGE as error:
            raise damage_refusal(self.path, error) from error


def members_of(path: Path) -> dict[str, int]:
    """Each file in a zip, with its unpacked size, less the shadow files that macOS adds."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    except ZIP_DAMAGE as error:
        raise damage_refusal(path, error) from error
    return {e.filename: e.file_size for e in entries if not PurePosixPath(e.filename).name.startswith("._")}
