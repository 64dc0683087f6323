"""How lvraster refuses and how it warns."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

from lvraster.files.urls import for_users


class LVRasterError(ValueError):
    """Input that cannot be used. The message says what was found, what was needed and what to do."""

    def __init__(self, message: str) -> None:
        super().__init__(for_users(message))


class LVRasterWarning(UserWarning):
    """The work went on, but the user should know how."""


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    listener, message = _listener.get(), for_users(message)
    if listener is None:
        warnings.warn(message, LVRasterWarning, stacklevel=3)
    else:
        listener(message)


@contextmanager
def warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Hand this thread's warnings to `listener`. The standard library's own capture is not thread-safe."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def require(condition: object, message: str) -> None:
    if not condition:
        raise LVRasterError(message)


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in tuple(choices):
        raise LVRasterError(f"{name} is {value!r}, but must be one of: {', '.join(map(str, choices))}.")


def is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def brief_list(items: Collection[object], most: int = 8) -> str:
    """The first few items, and how many more there are.

    >>> brief_list(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
