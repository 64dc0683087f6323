"""Locks between runs. SQLite's are borrowed, since they work alike on every system and die with their process."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path


@contextmanager
def locked(path: Path, *, if_unknown: bool = True) -> Iterator[bool]:
    """Yield whether the file could be locked. It is made if need be, and stays empty.

    `if_unknown` is the answer where the disk has no locks.
    """
    with ExitStack() as stack:
        is_locked = if_unknown
        # Some builds of Python lack SQLite.
        with suppress(ImportError):
            import sqlite3

            try:
                file = stack.enter_context(closing(sqlite3.connect(path, timeout=0, check_same_thread=False)))
                file.execute("PRAGMA journal_mode = OFF")
                file.execute("BEGIN EXCLUSIVE")
                is_locked = True
            except sqlite3.Error as error:
                stack.close()
                is_locked = if_unknown and getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_BUSY
        yield is_locked
