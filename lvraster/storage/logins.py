"""Logins for web servers. NASA Earthdata answers a request that bears a token with a signed URL, good for an hour."""

import json
import netrc
import os
import re
from base64 import b64encode
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from lvraster.errors import LVRasterError
from lvraster.files.urls import shown

_ARCHIVES = re.compile(r"https://([\w-]+\.)+earthdata(cloud)?\.nasa\.gov/", re.I)
_LOGIN = "https://urs.earthdata.nasa.gov/"
_PATIENCE_SECONDS = 60
_TOKEN_ADVICE = "Set EARTHDATA_TOKEN to a current token, or put your login for urs.earthdata.nasa.gov in ~/.netrc."


def login_for(url: str) -> tuple[str, str] | None:
    """The login in the URL itself, or else in .netrc."""
    parts = urlsplit(url)
    return (unquote(parts.username), unquote(parts.password or "")) if parts.username else netrc_login(url)


def netrc_login(url: str) -> tuple[str, str] | None:
    """The login of the entry that names the host. A default entry is not used, since it would go to any stranger."""
    files = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    for file in files:
        with suppress(OSError, RuntimeError, UnicodeError, netrc.NetrcParseError):
            if entry := netrc.netrc(Path(file).expanduser()).hosts.get(urlsplit(url).hostname or ""):
                return entry[0], entry[2] or ""
    return None


def authorization(name: str, password: str) -> str:
    return "Basic " + b64encode(f"{name}:{password}".encode()).decode()


class Refused(LVRasterError):
    """Earthdata will not hand this file to this user."""


def is_earthdata(url: str) -> bool:
    return bool(_ARCHIVES.match(url))


def signed_by_earthdata(url: str) -> tuple[str, str | None]:
    """Where the file can be read, and the Authorization header for that place, which only an archive gets."""
    token = os.environ.get("EARTHDATA_TOKEN", "").strip() or _token_by_login()
    header = f"Bearer {token}" if token else None
    status, headers, body = ask(url, "GET", header)
    place = urljoin(url, headers.get("Location", ""))
    if status == 403 and (page := re.search(r'"resolution_url":\s*"(?:https?://)?([^"]+)', body)):
        # A message would hide the query of a whole URL.
        raise Refused(f"{shown(url)} needs a licence that you have not accepted. Accept it at {page[1]}.")
    if status in (401, 403) or place.startswith(_LOGIN):
        raise Refused(f"{shown(url)} needs an Earthdata login. {_TOKEN_ADVICE}")
    return place, header if is_earthdata(place) else None


def _token_by_login() -> str | None:
    name, password = os.environ.get("EARTHDATA_USERNAME"), os.environ.get("EARTHDATA_PASSWORD")
    if not (login := (name, password) if name and password else netrc_login(_LOGIN)):
        return None
    if login not in _tokens:
        status, _, body = ask(f"{_LOGIN}api/users/find_or_create_token", "POST", authorization(*login))
        if status != 200 or "access_token" not in body:
            raise Refused(f"Earthdata gave no token for your login (status {status or 'none'}). {_TOKEN_ADVICE}")
        _tokens[login] = json.loads(body)["access_token"]
    return _tokens[login]


def ask(url: str, method: str, login: str | None, seconds: float = _PATIENCE_SECONDS) -> tuple[int, Any, str]:
    """The status, the headers and the start of the body. The status is 0 if there is no answer."""
    # Imported late, since it would slow the start of every map.
    import urllib.request as web

    # The usual opener follows redirects, and would take the token along to another host.
    opener = web.OpenerDirector()
    for handler in (web.ProxyHandler, web.HTTPHandler, web.HTTPSHandler):
        opener.add_handler(handler())
    headers = ({"Range": "bytes=0-0"} if method == "GET" else {}) | ({"Authorization": login} if login else {})
    with (
        suppress(OSError, ValueError),
        opener.open(web.Request(url, None, headers, method=method), timeout=seconds) as answer,
    ):
        return answer.status, answer.headers, answer.read(2**14).decode(errors="replace")
    return 0, {}, ""


_tokens: dict[tuple[str, str], str] = {}
