"""A Zarr folder in a bucket, read chunk by chunk as it was when it was opened."""

import asyncio
import hashlib
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from zarr.storage import MemoryStore

from lvraster.errors import require
from lvraster.storage.stores import changed, get, objects_under, requesting
from lvraster.storage.zips import Location


@dataclass(frozen=True)
class BucketZarr(Location):
    """`state` is a hash of all its objects' ETags. No file lies at `path`, which only carries the name."""

    url: str = field(kw_only=True)
    state: str = field(kw_only=True)

    @classmethod
    def at(cls, url: str) -> "BucketZarr":
        url = url.rstrip("/")
        return cls(Path(url), url=url, state=_listing(url)[1])

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(BucketZarr, url=self.url, state=self.state), (self.path,)

    @property
    def label(self) -> str:
        return self.url

    @property
    def is_remote(self) -> bool:
        return True

    @property
    def versions(self) -> tuple[str, ...]:
        return (f"{self.url} {self.state}",)

    def zarr_store(self) -> Any:
        return _store(self.url, self.state)


class _Store(MemoryStore):
    """Holds each object's size and ETag in place of its bytes, so that zarr lists the folder without a request."""

    def __init__(self, url: str, objects: dict[str, Any]) -> None:
        super().__init__(objects, read_only=True)
        self._url, self._objects = url, objects

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if key not in self._objects:
            return None
        return prototype.buffer.from_bytes(await asyncio.to_thread(self._fetch, key, byte_range))

    def _fetch(self, key: str, part: Any) -> bytes:
        """zarr asks for a part by its start and end, by its offset, or as a suffix."""
        url, size = f"{self._url}/{key}", self._objects[key]["size"]
        start = getattr(part, "start", getattr(part, "offset", size - getattr(part, "suffix", size)))
        options = {"range": (start, getattr(part, "end", size))} if part else {}
        with requesting(url):
            return bytes(get(url, if_match=self._objects[key]["e_tag"], **options).bytes())


@lru_cache(8)
def _store(url: str, state: str) -> _Store:
    objects, current = _listing(url)
    if current != state:
        raise changed(url)
    return _Store(url, objects)


def _listing(url: str) -> tuple[dict[str, Any], str]:
    objects = objects_under(url)
    require(objects, f"{url} was not found. Check the URL.")
    etags = sorted((key, found["e_tag"]) for key, found in objects.items())
    return objects, hashlib.sha256(repr(etags).encode()).hexdigest()
