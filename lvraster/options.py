"""Sorting one flat set of keywords into the option classes that declare them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

Options = TypeVar("Options")


def pick(kind: type[Options], keywords: Mapping[str, Any]) -> Options:
    """An instance of the dataclass `kind`, from those keywords that are its fields."""
    return kind(**{name: keywords[name] for name in _names(kind) if name in keywords})


def refuse_unknown(keywords: Mapping[str, Any], *kinds: type) -> None:
    """A misspelt keyword must not be ignored."""
    if unknown := set(keywords).difference(*map(_names, kinds)):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")


def _names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]
