"""Files at URLs: as a `Location`, which readers take by ranges, or as a local copy of a small one."""

import fnmatch
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar
from urllib.parse import quote

from lvraster.errors import LVRasterError, require, warn
from lvraster.files import kinds
from lvraster.files.urls import is_bucket, is_url, shown
from lvraster.model.prediction import LAYERS
from lvraster.storage.mirror import Mirror, MirrorFile, Span, Version, link_or_copy, mirrors_of
from lvraster.storage.stores import Absent, objects_under, requesting, store_of
from lvraster.storage.zips import Location

Name = TypeVar("Name")

_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")
# Copies are small, and their users open them by name at any time.
_copies: dict[Version, Mirror] = {}
# A worker's tasks come and go; this keeps their scene's bytes between them.
_recent: deque[Mirror] = deque(maxlen=2)


@dataclass(frozen=True)
class Remote(Location):
    """A file at a URL. Its `path` is the mirror's, which is empty unless a reader has asked for the file `on_disk`."""

    mirror: Mirror = field(kw_only=True, compare=False, repr=False)

    @classmethod
    def at(cls, url: str) -> "Remote":
        return _located(Mirror.open(url))

    def __str__(self) -> str:
        return self.label if self.member is None else f"{self.name} in {self.label}"

    def __repr__(self) -> str:
        return f"Remote({self.mirror.version}, {self.member})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _revived, (self.mirror.version, self.member)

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
        return tuple(str(mirror.version) for mirror in (self.mirror, *(self.mirror.sidecars or ())))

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
        name, stem = self.path.name, self.path.stem
        own = (".hdr", ".aux.xml", ".msk")
        _fetch_beside(
            self.mirror,
            [*(name + end for end in own), *(stem + end for end in (".hdr", ".prj", ".tfw", *kinds.BAND_LISTS))],
        )
        return self.path

    def siblings(self, pattern: str, likely: Iterable[str] = ()) -> list[Location]:
        if not self.is_remote:
            self.mirror.whole()
            return super().siblings(pattern)
        url = self.mirror.version.url
        names = [name for name in _names_beside(url) or dict.fromkeys(likely) if re.fullmatch(pattern, name, re.I)]
        return list(map(_located, mirrors_of(_neighbour(url, name) for name in names)[0]))

    @contextmanager
    def for_gdal(self) -> Iterator[dict[str, Any]]:
        if not self.is_remote:
            yield {"fp": self.on_disk()}
            return
        path, failures = self.among_sidecars(), list[LVRasterError]()

        def opener(name: str, mode: str = "rb") -> Any:
            asked = path.with_name(PurePosixPath(name).name or "none")
            return MirrorFile(self.mirror, failures) if asked == path else asked.open("rb")

        try:
            yield {"fp": f"{path.parent.name}/{path.name}", "opener": opener}
        finally:
            # GDAL may take a read that failed for the end of the file.
            for failure in failures[:1]:
                raise failure


def local_copy(name: Name) -> Name | Path:
    """For a URL, a copy that lasts as long as the process, among the files that belong to it. Anything else passes."""
    if not is_url(name):
        return name
    mirror = Mirror.open(str(name))
    _copies[mirror.version], stem, suffix = mirror, mirror.path.stem, mirror.path.suffix
    parts = [stem + end for end in {".shp": _SHAPEFILE, ".sli": (".hdr", ".sli.hdr", ".csv")}.get(suffix.lower(), ())]
    if suffix.lower() in kinds.GEOTIFFS:
        parts = [f"{stem}{suffix}.aux.xml", *(f"{stem}_{layer}{suffix}" for layer in ("flags", "source", *LAYERS[1:]))]
    _fetch_beside(mirror, parts)
    return mirror.whole()


def version_of_copy(file: Path) -> str | None:
    """What a `local_copy`, or a file that came with it, was made from."""
    copies = (mirror for mirror in list(_copies.values()) if mirror.path.parent == file.parent)
    return next((" ".join(_located(mirror).versions) for mirror in copies), None)


def not_copies(files: Iterable[object]) -> list[str]:
    """The files that a worker must see: all but URLs and this process's copies of them."""
    return [str(file) for file in files if not is_url(file) and not version_of_copy(Path(str(file)))]


def listed(url: str) -> list[str]:
    """The objects that a bucket's prefix, which ends in a slash, or a pattern stands for. A Zarr folder is one.

    Any other URL is itself.
    """
    if not is_bucket(url) or not (re.search(r"[*?]|(?<!\.zarr)/$", url, re.I) or url.count("/") == 2):
        return [url]
    pattern = url if re.search(r"[*?]", url) else f"{url.rstrip('/')}/*"
    folder = re.split(r"[*?]", pattern)[0].rpartition("/")[0]
    urls = {re.sub(r"(\.zarr)/.*", r"\1", f"{folder}/{name}", flags=re.I) for name in objects_under(folder)}
    found = sorted(name for name in urls if fnmatch.fnmatchcase(name, pattern.replace("[", "[[]")))
    require(found, f"Nothing lies at {url}. Check the prefix.")
    return found


def _located(mirror: Mirror, member: str | None = None) -> Remote:
    return Remote(mirror.path, member, mirror=mirror)


def _revived(version: Version, member: str | None) -> Remote:
    if (mirror := Mirror.of(version)) not in _recent:
        _recent.append(mirror)
    return _located(mirror, member)


def _fetch_beside(mirror: Mirror, names: list[str]) -> None:
    """Put these of an object's neighbours beside its mirror, once."""
    with mirror.sidecar_lock:
        if mirror.sidecars is None:
            wanted = dict.fromkeys(name for name in names if name != mirror.path.name)
            found, were_refused = mirrors_of(_neighbour(mirror.version.url, name) for name in wanted)
            if were_refused and not found and "?" in mirror.version.url:
                warn(
                    f"The signature of {shown(mirror.version.url)} opens no other file, so it is read without any "
                    "sidecar, such as a .hdr or .aux.xml. If it has one, give an s3:// or gs:// URL, or download both."
                )
            for sidecar in found:
                link_or_copy(sidecar.whole(), mirror.path.with_name(sidecar.path.name))
            mirror.sidecars = found


def _neighbour(url: str, name: str) -> str:
    """A token for a whole folder serves its other files too, so the query stays."""
    if is_bucket(url):
        return f"{url.rpartition('/')[0]}/{name}"
    address, mark, query = url.partition("?")
    return f"{address.rpartition('/')[0]}/{quote(name)}{mark}{query}"


def _names_beside(url: str) -> list[str]:
    """The names of the objects in the same folder of a bucket. A web server lists none, and a bucket may refuse to."""
    if not is_bucket(url):
        return []
    store, key = store_of(url)
    try:
        with requesting(url):
            found = store.list_with_delimiter(key.rpartition("/")[0] or None)["objects"]
    except Absent:
        return []
    return sorted(entry["path"].rpartition("/")[2] for entry in found)
