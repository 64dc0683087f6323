"""One version of a remote object, of which every byte is fetched at most once, into a temporary file."""

import io
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from lvraster.errors import LVRasterError
from lvraster.files.urls import download_bar, shown, urls_of_copies
from lvraster.storage.stores import Absent, Unfetched, changed, get, requesting

# The start of some bytes, and their end.
Span = tuple[int, int]

_BLOCK, _BLOCKS_IN_REQUEST, _MOST_AHEAD = 2**14, 2**8, 2**19
_requests = ThreadPoolExecutor(16, "lvraster-fetch")


@dataclass(frozen=True)
class Version:
    """A remote object as it was when it was opened. `modified` is in seconds, and 0 if the server does not say."""

    url: str = field(repr=False)
    size: int
    etag: str | None
    modified: float

    def __str__(self) -> str:
        return f"{shown(self.url)} {self.etag or (self.size, self.modified)}"

    @property
    def name(self) -> str:
        last = shown(self.url).rstrip("/").rpartition("/")[2]
        last = unquote(last) if self.url.lower().startswith("http") else last
        return "".join("_" if sign in '/\\:*?"<>|\0' else sign for sign in last).lstrip(".") or "scene"


class Mirror:
    """`path` bears the object's name, but stays empty until `whole`, so no gap can be taken for zeros.

    Its time is 0, since an object's tells when it was uploaded, and not which of two files is the newer.
    """

    def __init__(self, version: Version) -> None:
        self.version = version
        folder = Path(tempfile.mkdtemp(prefix="lvraster-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path, self._parts = folder / version.name, folder / ".parts"
        self.path.touch()
        os.utime(self.path, (0, 0))
        urls_of_copies[str(folder)] = shown(version.url).rpartition("/")[0]
        with self._parts.open("wb") as file:
            file.truncate(version.size)
        # Each block's place among the fetches, or -1.
        self._fetch_of, self._fetches = np.full(-(-version.size // _BLOCK), -1), list[Future[None]]()
        self._lock, self.sidecar_lock = threading.Lock(), threading.Lock()
        self.sidecars, self.openings = list[Mirror](), set[str]()

    @property
    def versions(self) -> tuple[str, ...]:
        return tuple(str(mirror.version) for mirror in (self, *self.sidecars))

    def keep_beside(self, sidecars: list["Mirror"]) -> None:
        """Make these the files that lie beside `path`."""
        for gone in set(self.sidecars) - set(sidecars):
            self.path.with_name(gone.path.name).unlink(missing_ok=True)
        for new in set(sidecars) - {self, *self.sidecars}:
            _link_or_copy(new.whole(), self.path.with_name(new.path.name))
        self.sidecars = [sidecar for sidecar in sidecars if sidecar is not self]

    @classmethod
    def of(cls, version: Version) -> "Mirror":
        with _lock:
            if (mirror := _mirrors.get(version)) is None:
                mirror = _mirrors[version] = cls(version)
            return mirror

    @classmethod
    def open(cls, url: str) -> "Mirror":
        """Ask by GET, since a signature holds for one method only."""
        from obstore.exceptions import NotSupportedError

        with requesting(url):
            try:
                answer, count = get(url, range=(0, _BLOCK)), _BLOCK
            except NotSupportedError:
                # The server sends no ranges.
                answer, count = get(url), sys.maxsize
            meta = answer.meta
            mirror = cls.of(Version(url, meta["size"], meta["e_tag"], max(meta["last_modified"].timestamp(), 0)))
            mirror._keep(0, answer)
        with mirror._lock:
            (done := Future[None]()).set_result(None)
            mirror._fetch_of[: -(-min(count, meta["size"]) // _BLOCK)] = len(mirror._fetches)
            mirror._fetches.append(done)
        return mirror

    def holding(self, spans: Iterable[Span], progress: Callable[[float], None] | None = None) -> Path:
        """A local file in which these bytes are the object's. What is missing is fetched, several parts at a time."""
        wanted = np.zeros(self._fetch_of.size, bool)
        for start, end in spans:
            wanted[start // _BLOCK : -(-end // _BLOCK)] = True
        with self._lock:
            missing = np.flatnonzero(wanted & (self._fetch_of < 0))
            for run in np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1):
                for first in range(0, run.size, _BLOCKS_IN_REQUEST):
                    blocks = run[first : first + _BLOCKS_IN_REQUEST]
                    self._fetch_of[blocks] = len(self._fetches)
                    self._fetches.append(_requests.submit(self._fetch, int(blocks[0]), int(blocks[-1]) + 1))
            numbers = np.unique(self._fetch_of[wanted]).tolist()
        try:
            for count, number in enumerate(numbers, 1):
                self._fetches[number].result()
                if progress:
                    progress(count / len(numbers))
        except BaseException as error:
            self._give_up(numbers)
            if isinstance(error, CancelledError):
                raise Unfetched(f"Reading {shown(self.version.url)} has failed. Run again.") from None
            raise
        return self._parts

    def has(self, start: int, end: int) -> bool:
        numbers = set(self._fetch_of[start // _BLOCK : -(-end // _BLOCK)].tolist())
        fetches = [self._fetches[number] for number in numbers if 0 <= number < len(self._fetches)]
        return len(fetches) == len(numbers) and all(
            f.done() and not f.cancelled() and not f.exception() for f in fetches
        )

    def whole(self) -> Path:
        """`path`, with all of the object in it."""
        is_long = self.version.size > _BLOCK * _BLOCKS_IN_REQUEST and not self.has(0, self.version.size)
        with download_bar.get()(f"Downloading {self.path.name}") if is_long else nullcontext() as progress:
            self.holding([(0, self.version.size)], progress)
        with self._lock:
            if self.path.stat().st_size != self.version.size:
                _link_or_copy(self._parts, self.path)
                os.utime(self.path, (0, 0))
        return self.path

    def _fetch(self, first: int, end: int) -> None:
        url, size, etag = self.version.url, self.version.size, self.version.etag
        options: dict[str, Any] = {"range": (first * _BLOCK, min(end * _BLOCK, size))}
        # A weak ETag never matches, so the answer's own is compared too.
        options |= {"if_match": etag} if etag and not etag.startswith("W/") else {}
        with requesting(url):
            answer = get(url, **options)
            is_same = (answer.meta["size"], answer.meta["e_tag"]) == (size, etag)
            is_same &= bool(etag) or max(answer.meta["last_modified"].timestamp(), 0) == self.version.modified
            if not is_same:
                raise changed(url)
            count = self._keep(first * _BLOCK, answer)
        if count != np.ptp(options["range"]):
            raise Unfetched(f"{shown(url)} came cut short. Run again.")

    def _keep(self, start: int, answer: Any) -> int:
        try:
            with self._parts.open("r+b") as file:
                file.seek(start)
                return sum(file.write(part) for part in answer.stream(2**20))
        except OSError as error:
            raise Unfetched(
                f"Cannot keep {shown(self.version.url)} in {self.path.parents[1]}: {error.strerror}. Make space, or "
                "point TMPDIR at a larger disk."
            ) from error

    def _give_up(self, numbers: list[int]) -> None:
        """Drop these fetches after a failure, so none waits for a dead server, and a later reader starts afresh."""
        with self._lock:
            for number in numbers:
                fetch = self._fetches[number]
                if fetch.cancel() or (fetch.done() and fetch.exception()):
                    self._fetch_of[self._fetch_of == number] = -1


class MirrorFile(io.RawIOBase):
    """A file for a library that reads as it likes. The longer that reads straight on, the further this fetches ahead.

    Some libraries swallow a reader's error, so with a list of `failures` it is put there instead.
    """

    def __init__(self, mirror: Mirror, failures: list[LVRasterError] | None = None) -> None:
        self._mirror, self._failures, self._file = mirror, failures, io.FileIO(mirror.holding(()))
        self._run = (0, 0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        self._run = (self._run[0] if start == self._run[1] else start, start + memoryview(buffer).nbytes)
        try:
            if not self._failures and not self._mirror.has(start, self._run[1]):
                self._mirror.holding([(start, self._run[1] + min((start - self._run[0]) // 4, _MOST_AHEAD))])
        except LVRasterError as error:
            if self._failures is None:
                raise
            self._failures.append(error)
        return 0 if self._failures else self._file.readinto(buffer) or 0

    def close(self) -> None:
        self._file.close()
        super().close()


def mirrors_of(urls: Iterable[str]) -> tuple[list[Mirror], bool]:
    """Mirrors of those that are there, asked for at once, and whether any may not be read and so counts as absent."""

    def if_there(url: str) -> Mirror | Absent:
        try:
            return Mirror.open(url)
        except Absent as refusal:
            return refusal

    answers = list(_requests.map(if_there, urls))
    return [answer for answer in answers if isinstance(answer, Mirror)], Absent in map(type, answers)


def _link_or_copy(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


_lock = threading.Lock()
_mirrors: "weakref.WeakValueDictionary[Version, Mirror]" = weakref.WeakValueDictionary()
