"""Files at URLs: as a `Location`, which readers take by ranges, or as a local copy of a small one."""

import re
import uuid
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from os.path import splitext
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar
from urllib.parse import quote

from lvraster.errors import LVRasterError, warn
from lvraster.files import kinds
from lvraster.files.urls import is_bucket, is_url, shown
from lvraster.storage.mirror import Mirror, MirrorFile, Span, Version, mirrors_of
from lvraster.storage.stores import Absent, names_in
from lvraster.storage.zips import Location

Name = TypeVar("Name")

# What belongs to a file that is no raster, by its suffix.
_PARTS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".sli": (".hdr", ".csv")}
_SELF_CONTAINED = (*kinds.TABLES, *kinds.VECTORS, ".lvm", ".zip")
# Copies are small, and their users open them by name at any time.
_copies: dict[Version, Mirror] = {}
# A worker's tasks come and go; this keeps their scene's bytes between them.
_recent: deque[Mirror] = deque(maxlen=2)


@dataclass(frozen=True)
class Remote(Location):
    """A file at a URL. Its `path` is the mirror's, which is empty unless a reader has asked for the file `on_disk`.

    Sidecars may change while the file does not, so each process looks for them once for each `opening`.
    """

    mirror: Mirror = field(kw_only=True, compare=False, repr=False)
    opening: str = field(kw_only=True, compare=False, default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def at(cls, url: str) -> "Remote":
        return _located(Mirror.open(url))

    def __repr__(self) -> str:
        return f"Remote({self.mirror.versions}, {self.member})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _revived, (self.mirror.version, self.member, self.opening)

    @property
    def label(self) -> str:
        return shown(self.mirror.version.url)

    @property
    def is_remote(self) -> bool:
        return self.member is None

    @property
    def size(self) -> int:
        return self.mirror.version.size if self.is_remote else super().size

    @property
    def versions(self) -> tuple[str, ...]:
        return self.mirror.versions

    def on_disk(self) -> Path:
        self.mirror.whole()
        return super().on_disk()

    def holding(self, spans: Iterable[Span]) -> Path:
        return self.mirror.holding(spans) if self.is_remote else self.on_disk()

    def open(self) -> IO[bytes]:
        return MirrorFile(self.mirror) if self.is_remote else super().open()  # type: ignore[return-value]

    def among_sidecars(self) -> Path:
        if not self.is_remote:
            return self.on_disk()
        with self.mirror.sidecar_lock:
            if self.opening not in self.mirror.openings:
                self.mirror.keep_beside(self._sidecars())
                self.mirror.openings.add(self.opening)
        return self.path

    def _sidecars(self) -> list[Mirror]:
        suffix = self.path.suffix.lower()
        ends = _PARTS.get(suffix, () if suffix in _SELF_CONTAINED else kinds.SIDECARS)
        names = [(self.name if end in (".aux.xml", ".msk") else self.path.stem) + end for end in ends]
        names += [f"{self.name}.hdr"] * (".hdr" in ends)
        found, were_refused = self._beside("|".join(map(re.escape, names)), names) if names else ([], False)
        if were_refused and not found and "?" in self.mirror.version.url:
            warn(
                f"The signature of {self} opens no other file, so it is read without any sidecar, such as a .hdr or "
                ".aux.xml. If it has one, give an s3:// or gs:// URL, or download both."
            )
        return found

    def siblings(self, pattern: str, likely: Iterable[str] = ()) -> list[Location]:
        if not self.is_remote:
            self.mirror.whole()
            return super().siblings(pattern)
        return list(map(_located, self._beside(pattern, likely)[0]))

    def neighbour(self, name: str) -> Location | None:
        return next(map(_located, mirrors_of([self._url_beside(name)])[0]), None)

    def _beside(self, pattern: str, likely: Iterable[str]) -> tuple[list[Mirror], bool]:
        """The matching files of this folder, and whether any was refused. A web server lists none, nor may a bucket."""
        names = [stem + case(end) for case in (str, str.upper) for stem, end in map(splitext, likely)]
        if is_bucket(url := self.mirror.version.url):
            with suppress(Absent):
                names = names_in(url.rpartition("/")[0])
        wanted = (name for name in dict.fromkeys(names) if re.fullmatch(pattern, name, re.I))
        found, were_refused = mirrors_of(map(self._url_beside, wanted))
        # A server that is blind to letter case answers twice.
        return list({mirror.path.name.lower(): mirror for mirror in reversed(found)}.values())[::-1], were_refused

    def _url_beside(self, name: str) -> str:
        """A token for a whole folder serves its other files too, so the query stays."""
        if is_bucket(url := self.mirror.version.url):
            return f"{url.rpartition('/')[0]}/{name}"
        address, mark, query = url.partition("?")
        return f"{address.rpartition('/')[0]}/{quote(name)}{mark}{query}"

    def for_gdal(self) -> AbstractContextManager[dict[str, Any]]:
        beside = self.among_sidecars().parent.iterdir()
        # Through an opener, GDAL takes a world file for empty, and would leave the raster unplaced.
        if not self.is_remote or any(file.suffix.lower() in kinds.PLACINGS for file in beside):
            return super().for_gdal()
        return through_opener(self.mirror)


@contextmanager
def through_opener(mirror: Mirror) -> Iterator[dict[str, Any]]:
    """The keywords with which `rasterio.open` reads an object by ranges, and whatever lies beside its mirror."""
    path, failures = mirror.path, list[LVRasterError]()

    def opener(name: str, mode: str = "rb") -> Any:
        asked = path.with_name(PurePosixPath(name).name or "none")
        return MirrorFile(mirror, failures) if asked == path else asked.open("rb")

    try:
        yield {"fp": f"{path.parent.name}/{path.name}", "opener": opener}
    finally:
        # GDAL may take a read that failed for the end of the file.
        for failure in failures[:1]:
            raise failure


def local_copy(name: Name) -> Name | Path:
    """For a URL, a copy that lasts as long as the process, among its sidecars. Anything else passes."""
    if not is_url(name):
        return name
    file = Remote.at(str(name))
    _copies[file.mirror.version] = file.mirror
    file.among_sidecars()
    return file.on_disk()


def version_of_copy(file: Path) -> str | None:
    """What a `local_copy`, or a file that came with it, was made from."""
    copies = (mirror for mirror in list(_copies.values()) if mirror.path.parent == file.parent)
    return next((" ".join(mirror.versions) for mirror in copies), None)


def not_copies(files: Iterable[object]) -> list[str]:
    """The files that a worker must see: all but URLs and this process's copies of them."""
    return [str(file) for file in files if not is_url(file) and not version_of_copy(Path(str(file)))]


def _located(mirror: Mirror) -> Remote:
    return Remote(mirror.path, mirror=mirror)


def _revived(version: Version, member: str | None, opening: str) -> Remote:
    if (mirror := Mirror.of(version)) not in _recent:
        _recent.append(mirror)
    return Remote(mirror.path, member, mirror=mirror, opening=opening)
