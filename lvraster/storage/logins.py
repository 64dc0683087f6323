"""Names and passwords for web servers."""

import netrc
import os
from base64 import b64encode
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit


def login_for(url: str) -> tuple[str, str] | None:
    """The login in the URL itself, or else in .netrc."""
    parts = urlsplit(url)
    return (unquote(parts.username), unquote(parts.password or "")) if parts.username else netrc_login(url)


def netrc_login(url: str) -> tuple[str, str] | None:
    """Only an entry that names the host counts, since a default one would be sent to any stranger."""
    files = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    for file in files:
        with suppress(OSError, RuntimeError, UnicodeError, netrc.NetrcParseError):
            if entry := netrc.netrc(Path(file).expanduser()).hosts.get(urlsplit(url).hostname or ""):
                return entry[0], entry[2] or ""
    return None


def authorization(name: str, password: str) -> str:
    return "Basic " + b64encode(f"{name}:{password}".encode()).decode()
