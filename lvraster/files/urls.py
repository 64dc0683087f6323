"""Telling a URL from a path, and showing one without its secrets."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    _SystemPath = Path
else:
    # Before Python 3.12, Path itself cannot be subclassed.
    _SystemPath = type(Path())

_SCHEME = r"(?:https?|s3|gs)://"


# Given a label, it opens a progress bar, as a function that takes the share done.
Bar = Callable[[str], AbstractContextManager[Callable[[float], None] | None]]
download_bar: ContextVar[Bar] = ContextVar("download_bar", default=lambda label: nullcontext())
# For each temporary folder of a remote file, the folder that it stands for.
urls_of_copies: dict[str, str] = {}


class UrlPath(_SystemPath):
    """An output that is no file. It is drafted on this machine and uploaded, and cannot be locked or renamed."""

    def __str__(self) -> str:
        return "".join([f"{scheme}//" for scheme in self.parts[:1]]) + "/".join(self.parts[1:])

    def upload(self, draft: Path) -> None:
        raise NotImplementedError


def is_url(name: object) -> bool:
    return isinstance(name, str) and bool(re.match(_SCHEME, name, re.I))


def is_bucket(url: str) -> bool:
    return url.lower().startswith(("s3://", "gs://"))


def as_path(name: object) -> Path:
    """A path or URL as a path without secrets, by which to tell its name and its suffix."""
    return Path(shown(str(name)))


def shown(text: str) -> str:
    """The text, with each URL in it less its login and its query, where signatures and tokens lie.

    >>> shown("https://me:p@ss@host/my scene.tif?X-Amz-Signature=1f")
    'https://host/my scene.tif'
    """
    text = re.sub(rf"({_SCHEME})[^\s/?]*@", r"\1", text, flags=re.I)
    return re.sub(r"(https?://(?:[^\s?#]*(?=#)|[^?\n]*(?=\?\S)))\S+", r"\1", text, flags=re.I)


def for_users(message: str) -> str:
    """The message with no secret in it, and with URLs in place of the paths of their temporary copies."""
    if "lvraster-" in message:
        for folder, url in list(urls_of_copies.items()):
            message = message.replace(folder + os.sep, f"{url}/")
    return shown(message)
