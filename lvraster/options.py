"""Sorting one flat set of keywords into the option classes that declare them, and saying which do nothing."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from lvraster.errors import warn

Options = TypeVar("Options")


def pick(kind: type[Options], keywords: Mapping[str, Any]) -> Options:
    """An instance of the dataclass `kind`, from those keywords that are its fields."""
    return kind(**{name: keywords[name] for name in _names(kind) if name in keywords})


def refuse_unknown(keywords: Mapping[str, Any], *kinds: type) -> None:
    """A misspelt keyword must not be ignored."""
    if unknown := set(keywords).difference(*map(_names, kinds)):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")


def warn_unused(where: str, **options: Any) -> None:
    """Warn of those keywords that were given, since they do nothing `where`, as in "for a scene"."""
    if flags := [f"--{name.replace('_', '-')}" for name, value in options.items() if _is_given(value)]:
        warn(f"{', '.join(flags)} {'does' if len(flags) == 1 else 'do'} nothing {where}.")


def _is_given(value: Any) -> bool:
    return not (value is None or value is False or (isinstance(value, list | tuple) and not value))


def _names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]
