"""A bucket's prefixes and patterns, which stand for files just as a disk's folders and patterns do."""

import re
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import IO, Any

from lvraster.errors import require
from lvraster.files import names
from lvraster.files.urls import as_path, is_bucket, shown
from lvraster.storage.mirror import Mirror
from lvraster.storage.remote import Remote, through_opener
from lvraster.storage.stores import names_in
from lvraster.storage.zips import Location


@dataclass(frozen=True)
class Listed(Location):
    """A URL of which nothing has been fetched. No file lies at `path`, which only carries the name."""

    url: str = field(kw_only=True, repr=False)

    @classmethod
    def at(cls, url: str) -> "Listed":
        return cls(as_path(url), url=url)

    @property
    def label(self) -> str:
        return shown(self.url)

    @property
    def address(self) -> str:
        return self.url

    @property
    def is_remote(self) -> bool:
        return True

    @property
    def is_folder(self) -> bool:
        is_prefix = self.url.endswith("/") or self.url.count("/") == 2
        return is_bucket(self.url) and is_prefix and self.path.suffix.lower() != ".zarr"

    def contents(self) -> list[Location]:
        folder = self.url.rstrip("/")
        require(found := names_in(folder), f"Nothing lies at {self}. Check the prefix.")
        return [Listed.at(_joined(folder, name)) for name in found if not name.startswith(".")]

    def open(self) -> IO[bytes]:
        return Remote.at(self.url).open()

    def for_gdal(self) -> AbstractContextManager[dict[str, Any]]:
        """Without its sidecars, which would cost a listing for each file of a folder."""
        return through_opener(Mirror.open(self.url))


def expanded(given: Iterable[names.Item]) -> list[names.Item | str]:
    """The names with ``~`` and patterns expanded, on a disk or in a bucket. Others pass."""
    found: list[names.Item | str] = []
    for name in names.expanded(given):
        is_pattern = isinstance(name, str) and is_bucket(name) and re.search(r"[*?]", name)
        require(
            matches := _matching(str(name)) if is_pattern else [name], f"Nothing matches {name}. Check the pattern."
        )
        found += matches
    return found


def _matching(pattern: str) -> list[str]:
    """As on a disk, a star stands for part of one name, and neither for a slash nor for a hidden file."""
    start = re.split(r"[*?]", pattern)[0].rpartition("/")[0]
    if start.count("/") < 2:
        return []
    found = [f"{start}/"]
    for step in pattern[len(start) :].strip("/").replace("[", "[[]").split("/"):
        inside = ((folder[:-1], name) for folder in found if folder.endswith("/") for name in names_in(folder[:-1]))
        found = [
            _joined(folder, name) for folder, name in inside if name[0] != "." and fnmatchcase(name.rstrip("/"), step)
        ]
    return found


def _joined(folder: str, name: str) -> str:
    """A Zarr folder is one scene, and is named as a file is."""
    return f"{folder}/{name[:-1] if name.lower().endswith('.zarr/') else name}"
