"""Locks between runs. SQLite's are borrowed, since they work alike on every system and die with their process."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

_POLL_SECONDS = 0.2


@contextmanager
def locked(path: Path, *, shared: bool = False, wait: bool = False, if_unknown: bool = True) -> Iterator[bool]:
    """Yield whether the file could be locked. It is made if need be, and stays empty.

    `if_unknown` is the answer where the disk has no locks.
    """
    with ExitStack() as stack:
        try:
            while not (is_locked := _lock(path, shared, _POLL_SECONDS * wait, stack)) and wait:
                pass
        except (ImportError, OSError):
            is_locked = if_unknown
        yield is_locked


def _lock(path: Path, shared: bool, seconds: float, stack: ExitStack) -> bool:
    import sqlite3

    try:
        with ExitStack() as attempt:
            file = attempt.enter_context(closing(sqlite3.connect(path, seconds, check_same_thread=False)))
            file.execute("PRAGMA journal_mode = OFF")
            file.execute("BEGIN" if shared else "BEGIN EXCLUSIVE")
            file.execute("SELECT count(*) FROM sqlite_master").fetchall()
            stack.push(attempt.pop_all())
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            return False
        raise OSError(str(error)) from error
    return True
