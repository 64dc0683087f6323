"""Requests to web servers and buckets, through obstore: with which keys, how patiently, and what a failure means."""

import configparser
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lvraster.errors import LVRasterError
from lvraster.files.urls import is_bucket, shown
from lvraster.storage import logins

# obstore's own limit of 30 s is for a whole request, however steadily it goes.
_CLIENT: dict[str, Any] = {"allow_http": True, "timeout": timedelta(hours=12), "read_timeout": timedelta(seconds=60)}
_RETRIES, _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 10, 0.2, 3
_AWS_KEYS = (
    "ACCESS_KEY_ID",
    "WEB_IDENTITY_TOKEN_FILE",
    "CONTAINER_CREDENTIALS_RELATIVE_URI",
    "CONTAINER_CREDENTIALS_FULL_URI",
)
_GOOGLE_KEYS = ("SERVICE_ACCOUNT", "SERVICE_ACCOUNT_PATH", "SERVICE_ACCOUNT_KEY", "APPLICATION_CREDENTIALS")


class Unfetched(LVRasterError):
    """Remote bytes could not be had, which says nothing of the file's format."""


class Absent(Unfetched):
    """There is no such object, or none that may be read."""


class Missing(Absent):
    """The server says that there is no such object."""


def get(url: str, **options: Any) -> Any:
    """obstore's answer to a GET, to be asked and read while `requesting`."""
    from obstore.exceptions import PermissionDeniedError

    store, key = store_of(url)
    try:
        return store.get(key, options=options)
    except PermissionDeniedError:
        if not logins.is_earthdata(url):
            raise
    # Its signature has run out.
    _web.cache_clear()
    return store_of(url)[0].get(key, options=options)


def objects_under(folder: str) -> dict[str, Any]:
    """The size and ETag of each object in a bucket's folder, at any depth, by its name within that."""
    store, key = store_of(folder.rstrip("/"))
    with requesting(folder):
        return {found["path"].removeprefix(f"{key}/"): found for found in store.list(key or None).collect()}


def names_in(folder: str) -> list[str]:
    """The names of the objects in a bucket's folder, and of its own folders, which end in a slash."""
    store, key = store_of(folder)
    with requesting(folder):
        found = store.list_with_delimiter(key or None)
    # Some programs mark a folder by an empty object of its name.
    paths = [entry["path"] for entry in found["objects"] if entry["path"] != key]
    return sorted(
        [path.rpartition("/")[2] for path in paths]
        + [f"{path.rpartition('/')[2]}/" for path in found["common_prefixes"]]
    )


def store_of(url: str) -> tuple[Any, str]:
    """obstore's store for a URL, and the object's key in it."""
    scheme, _, rest = url.partition("://")
    if scheme.lower() not in ("s3", "gs"):
        return _web(url), ""
    bucket, _, key = rest.partition("/")
    settings = s3_settings(bucket) if scheme.lower() == "s3" else gs_settings()
    return _bucket(scheme.lower(), bucket, tuple(settings.items()), tuple(sorted(os.environ.items()))), key


def s3_settings(bucket: str) -> dict[str, Any]:
    """What obstore does not take from the environment by itself.

    With no keys it would wait for a cloud's metadata service, so requests then go unsigned, unless
    ``AWS_SKIP_SIGNATURE=false`` asks for the machine's own role.
    """
    given, settings = os.environ, dict[str, Any]()
    if given.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE"):
        settings["skip_signature"] = True
    elif "AWS_SKIP_SIGNATURE" not in given and not any(given.get(f"AWS_{name}") for name in _AWS_KEYS):
        settings |= _profile_keys() or {"skip_signature": True}
    has_endpoint = any(given.get(f"AWS_{name}") for name in ("ENDPOINT_URL", "ENDPOINT_URL_S3", "ENDPOINT"))
    if not has_endpoint and (host := given.get("AWS_S3_ENDPOINT")):
        # GDAL's name for it.
        settings["endpoint"] = host if "://" in host else f"http{'s' * (given.get('AWS_HTTPS') != 'NO')}://{host}"
    elif not has_endpoint and not (given.get("AWS_REGION") or given.get("AWS_DEFAULT_REGION")):
        settings["region"] = _region_of(bucket)
    return settings


def gs_settings() -> dict[str, Any]:
    home = Path(os.environ.get("APPDATA") or Path.home() / ".config")
    has_login = (home / "gcloud" / "application_default_credentials.json").is_file()
    has_keys = has_login or any(os.environ.get(f"GOOGLE_{name}") for name in (*_GOOGLE_KEYS, "SKIP_SIGNATURE"))
    return {} if has_keys else {"skip_signature": True}


@contextmanager
def requesting(url: str, action: str = "read") -> Iterator[None]:
    """Turn obstore's errors, whose texts are long and show the whole URL, into one line each."""
    from obstore import exceptions

    name = shown(url)
    try:
        yield
    except FileNotFoundError as error:
        _require_bucket(url, error)
        raise Missing(f"{name} was not found. Check the URL.{_hint_of_folder(name)}") from None
    except logins.Refused as error:
        raise Absent(str(error)) from None
    except exceptions.PreconditionError:
        raise changed(url) from None
    except (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError) as error:
        raise Absent(f"{name} may not be {action}. {_remedy(url, str(error))}") from None
    except exceptions.BaseError as error:
        _require_bucket(url, error)
        status = re.search(r"status(?: code)?:? (\d{3})", str(error))
        if status and status[1].startswith("4") and status[1] not in ("408", "429"):
            raise Absent(f"{name} was refused with status {status[1]}. {_remedy(url, str(error))}") from None
        if "redirect without location" in str(error).lower():
            raise Unfetched(f"{name} lies in another region. Name that in AWS_REGION.") from None
        cause = f"its server keeps answering {status[1]}" if status else "its server does not answer"
        raise Unfetched(f"Cannot reach {name}: {cause}. Check the address and the network, or try later.") from None


def changed(url: str) -> Unfetched:
    return Unfetched(f"{shown(url)} has changed since it was opened. Run again once it is at rest.")


def _require_bucket(url: str, answer: Exception) -> None:
    if "NoSuchBucket" in str(answer):
        raise Unfetched(f"There is no bucket {'/'.join(url.split('/')[:3])}. Check its name, or make it.") from None


def _hint_of_folder(name: str) -> str:
    if is_bucket(name):
        return "" if Path(name).suffix else " A prefix ends in a slash."
    return " A web server cannot be listed, so name each file." if re.search(r"\*|/$", name) else ""


def _remedy(url: str, answer: str) -> str:
    if "expired" in answer.partition("status")[2].lower():
        return "Its signature or its keys have expired. Get new ones."
    if url.lower().startswith("http"):
        return "If the URL is signed, it may have expired. Get a new one." if "?" in url else "It needs a login."
    if url.lower().startswith("gs"):
        return "Check GOOGLE_APPLICATION_CREDENTIALS; GOOGLE_SKIP_SIGNATURE=false uses this machine's own role."
    return "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; AWS_SKIP_SIGNATURE=false uses this machine's own role."


@lru_cache(32)
def _web(url: str) -> Any:
    """obstore drops the Authorization header when it is redirected to another host."""
    from obstore.store import HTTPStore

    if logins.is_earthdata(url):
        url, header = logins.signed_by_earthdata(url)
    else:
        header = logins.authorization(*login) if (login := logins.login_for(url)) else None
    parts = urlsplit(url)
    options: Any = _CLIENT | ({"default_headers": {"Authorization": header}} if header else {})
    address = parts._replace(netloc=parts.netloc.rpartition("@")[2], fragment="").geturl()
    return HTTPStore.from_url(address, client_options=options, retry_config=_retrying())


@lru_cache(16)
def _bucket(scheme: str, bucket: str, settings: tuple[tuple[str, Any], ...], environment: object) -> Any:
    """A store keeps its connections open. It reads the `environment` once, and so is made anew if that changes."""
    from obstore.store import GCSStore, S3Store

    kind: Any = S3Store if scheme == "s3" else GCSStore
    return kind(bucket, client_options=_CLIENT, retry_config=_retrying(), **dict(settings))


def _retrying() -> Any:
    pauses = {
        "init_backoff": timedelta(seconds=_FIRST_PAUSE_SECONDS),
        "max_backoff": timedelta(seconds=_LONGEST_PAUSE_SECONDS),
    }
    return {"max_retries": _RETRIES, "retry_timeout": timedelta(minutes=3), "backoff": pauses | {"base": 2}}


def _profile_keys() -> dict[str, Any]:
    """The keys of AWS_PROFILE in the file that `aws configure` writes."""
    profiles, name = configparser.ConfigParser(interpolation=None), os.environ.get("AWS_PROFILE", "default")
    with suppress(configparser.Error, UnicodeError):
        profiles.read(os.environ.get("AWS_SHARED_CREDENTIALS_FILE") or Path.home() / ".aws" / "credentials", "utf-8")
    keys = ("access_key_id", "secret_access_key", "session_token")
    return {key: profiles[name][f"aws_{key}"] for key in keys if profiles.has_option(name, f"aws_{key}")}


@lru_cache(16)
def _region_of(bucket: str) -> str:
    """Amazon names it in any answer about a bucket, even a refusal."""
    _, headers, _ = logins.ask(f"https://s3.amazonaws.com/{bucket}", "HEAD", None, seconds=5)
    return str(headers.get("x-amz-bucket-region", "us-east-1"))
