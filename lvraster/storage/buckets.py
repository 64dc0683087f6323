"""Outputs in a bucket, named as those on a disk are."""

import os
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from lvraster.errors import require
from lvraster.files.names import PathLike
from lvraster.files.urls import UrlPath, is_bucket, is_url, shown
from lvraster.storage.stores import Absent, Missing, names_in, requesting, store_of


def output_path(name: PathLike) -> Path:
    if not is_url(text := os.fspath(name)):
        return Path(name)
    require(is_bucket(text), f"Cannot write to the web server of {shown(text)}. Give a path, or an s3:// or gs:// URL.")
    # Unlike the answer to a HEAD, this one tells a missing bucket from a missing object, and before any work is done.
    with suppress(Absent, FileNotFoundError):
        BucketPath(*BucketPath(text).parts[:2], ".lvraster").read_bytes()
    return BucketPath(text)


class BucketPath(UrlPath):
    """An object or a prefix, with those of a path's methods that writing and a batch's ledger use."""

    def stat(self, **_: Any) -> Any:
        """The ETag stands in for the time, which a bucket gives only to the second."""
        store, key = store_of(str(self))
        with requesting(str(self)):
            found = store.head(key)
        return SimpleNamespace(st_size=found["size"], st_mtime_ns=found["e_tag"])

    def exists(self, **_: Any) -> bool:
        with suppress(Missing):
            return len(self.parts) > 2 and bool(self.stat())
        return False

    is_file = exists

    def is_dir(self, **_: Any) -> bool:
        return len(self.parts) == 2

    def absolute(self) -> "BucketPath":
        return self

    def mkdir(self, *_: Any, **__: Any) -> None:
        """A bucket has no folders to make."""

    def iterdir(self) -> Any:
        return (self / name for name in names_in(str(self)) if not name.endswith("/"))

    def read_bytes(self) -> bytes:
        store, key = store_of(str(self))
        try:
            with requesting(str(self)):
                return bytes(store.get(key).bytes())
        except Missing as error:
            raise FileNotFoundError(str(self)) from error

    def upload(self, draft: Path) -> None:
        store, key = store_of(str(self))
        with requesting(str(self), "written"):
            store.put(key, draft, max_concurrency=4)

    def unlink(self, missing_ok: bool = True) -> None:
        store, key = store_of(str(self))
        with suppress(Missing), requesting(str(self), "written"):
            store.delete(key)
