"""Outputs that appear whole and together, or not at all."""

import glob
import os
import re
import secrets
import shutil
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from lvraster.errors import LVRasterError, require
from lvraster.files.locks import locked
from lvraster.files.names import PathLike, identity, spelling
from lvraster.files.urls import UrlPath, is_url

_WINDOWS_LONGEST_PATH = 259
# A virus scanner or another run may hold a file for a moment.
_RETRY_SECONDS = (0.02, 0.1, 0.3)


def check_outputs(outputs: Sequence[Path], *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, outputs that would destroy something."""
    for output in outputs:
        require(
            isinstance(output, UrlPath) or not re.search(r"(^|[\\/])(https?|s3|gs):[\\/]", str(output)),
            f"{output.name} is given as a URL, but can only be written to a disk. Write it there, and upload it.",
        )
    sources = {
        name if is_url(name) else identity(Path(name)) for name in inputs if is_url(name) or os.access(name, os.F_OK)
    }
    for name, count in Counter(map(spelling, outputs)).most_common(1):
        require(count == 1, f"Two outputs would both be named {name}. Rename an input, a model or an output.")
    for output in outputs:
        # An object in a bucket is always a plain file, so no request need be spent on one that may be replaced.
        if (isinstance(output, UrlPath) and overwrite and str(output) not in sources) or not output.exists():
            continue
        if identity(output) in sources:
            raise LVRasterError(f"The output {output} is also an input. Choose another output name.")
        if not output.is_file():
            raise LVRasterError(f"The output {output} is not a plain file. Choose another output name.")
        if not overwrite:
            raise LVRasterError(f"{output} exists. Choose another name, or replace it with --overwrite.")


@dataclass(frozen=True)
class _Change:
    """`path` is to be replaced by its `draft`, or removed if there is none. Its old file waits at `backup`."""

    path: Path
    draft: Path | None
    backup: Path


@dataclass
class _Edition:
    folders: ExitStack
    changes: list[_Change] = field(default_factory=list)


# A context variable would be inherited by the tasks of a worker in this process, whose outputs would never appear.
_thread = threading.local()


@contextmanager
def together() -> Iterator[_Edition]:
    """Hold back all that this thread publishes until the end, and then put all of it in place, or none."""
    if edition := getattr(_thread, "edition", None):
        yield edition
        return
    with ExitStack() as folders:
        edition = _thread.edition = _Edition(folders)
        try:
            yield edition
        finally:
            _thread.edition = None
        _commit(edition.changes)


@contextmanager
def publishing(outputs: Sequence[Path], *, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a hidden folder in which to write files named as `outputs`; move them into place on success.

    The first output moves last, so its presence means that the others are there. `outdated` files would
    describe the old outputs, and are removed.
    """
    with together() as edition:
        try:
            folder = edition.folders.enter_context(_draft_folder(outputs[0]))
            yield folder
        except OSError as error:
            raise _refusal(outputs[0], error) from error
        if isinstance(main := outputs[0], UrlPath) and any(path.suffix == main.suffix for path in outputs[1:]):
            # Uploads cannot be undone, and an old prediction must not stand beside new bounds.
            outdated = [main, *outdated]
        moves = [*((path, None) for path in outdated), *((path, folder / path.name) for path in reversed(outputs))]
        edition.changes += [_Change(*move, folder / f".{number}") for number, move in enumerate(moves)]


def write_bytes(path: Path, content: bytes) -> None:
    with publishing([path]) as folder:
        (folder / path.name).write_bytes(content)


@contextmanager
def _draft_folder(main: Path) -> Iterator[Path]:
    """An ordinary folder, whose files take the permissions of their place, with a name that adds little to a path."""
    if isinstance(main, UrlPath):
        with tempfile.TemporaryDirectory(prefix="lvraster-", ignore_cleanup_errors=True) as name:
            yield Path(name)
        return
    prefix = f".{main.name[:8]}.partial-"
    main.parent.mkdir(parents=True, exist_ok=True)
    folder = main.with_name(prefix + secrets.token_urlsafe(4).replace("-", "_"))
    with _owning(folder):
        folder.mkdir()
        yield folder
    # A run that was killed has left its folder, but not its lock.
    for leftover in main.parent.glob(glob.escape(prefix) + "*"):
        with _owning(leftover, if_unknown=False):
            pass


@contextmanager
def _owning(folder: Path, *, if_unknown: bool = True) -> Iterator[None]:
    """Remove the folder in the end, unless a live run holds its lock."""
    lock, is_ours = folder.with_name(".lock-".join(folder.name.rsplit(".partial-", 1))), False
    try:
        with locked(lock, if_unknown=if_unknown) as is_ours:
            try:
                yield
            finally:
                if is_ours:
                    shutil.rmtree(folder, ignore_errors=True)
    finally:
        if is_ours:
            with suppress(OSError):
                lock.unlink()


def _commit(changes: list[_Change]) -> None:
    begun: list[_Change] = []
    try:
        for change in changes:
            if isinstance(change.path, UrlPath):
                _upload(change.path, change.draft)
            elif change.draft or change.path.exists():
                begun.append(change)
                _apply(change, is_alone=len(changes) == 1)
    except BaseException as error:
        for change in reversed(begun):
            with suppress(OSError):
                _undo(change, is_alone=len(changes) == 1)
        if isinstance(error, OSError):
            raise _refusal(begun[-1].path if begun else changes[0].path, error) from error
        raise


def _upload(path: UrlPath, draft: Path | None) -> None:
    if draft:
        path.upload(draft)
    elif path.exists():
        path.unlink()


def _apply(change: _Change, *, is_alone: bool) -> None:
    if change.draft is None:
        _move(change.path, change.backup)
        return
    if change.path.exists() and not is_alone:
        try:
            # With a second name for the old file, its place is never empty.
            os.link(change.path, change.backup)
        except OSError:
            _move(change.path, change.backup)
    _move(change.draft, change.path)


def _undo(change: _Change, *, is_alone: bool) -> None:
    is_replaced = change.draft is not None and not change.draft.exists()
    if change.backup.exists() and (is_replaced or not change.path.exists()):
        _move(change.backup, change.path)
    elif is_replaced and not is_alone:
        change.path.unlink()


def _move(source: Path, target: Path) -> None:
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(seconds)
    source.replace(target)


def _refusal(path: Path, error: OSError) -> LVRasterError:
    advice = "Check the folder's space and permissions."
    if isinstance(error, PermissionError) and path.exists():
        advice = "If another program, such as QGIS or Excel, has it open, close it there. No output was changed."
    elif isinstance(error, FileNotFoundError) and len(str(path.absolute())) > _WINDOWS_LONGEST_PATH - 50:
        advice = f"Windows may allow only {_WINDOWS_LONGEST_PATH} characters in a path. Choose a shorter one."
    return LVRasterError(f"Could not write {path}: {error.strerror or error}. {advice}")
