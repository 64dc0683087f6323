"""Telling a URL from a path, and showing one without its secrets."""

import re

_SCHEME = r"(?:https?|s3|gs)://"


def is_url(name: object) -> bool:
    return isinstance(name, str) and bool(re.match(_SCHEME, name, re.I))


def shown(text: str) -> str:
    """The text, with each URL in it less its login and its query, where signatures and tokens lie.

    >>> shown("https://me:secret@host/a.tif?X-Amz-Signature=1f")
    'https://host/a.tif'
    """
    return re.sub(rf"({_SCHEME})(?:[^\s/@]*@)?((?:(?<=s3://)\S*|(?<=gs://)\S*|[^\s?#]*))\S*", r"\1\2", text, flags=re.I)
