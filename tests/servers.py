"""A web server on 127.0.0.1 that sends byte ranges, and misbehaves on request."""

import random
import threading
import time
from base64 import b64encode
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

SECRET = "X-Amz-Signature=hush"


def cloud_variables(host):
    """Dummy keys and an endpoint, under obstore's names and GDAL's."""
    keys = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy-secret", "AWS_REGION": "us-east-1"}
    gdal = {"AWS_S3_ENDPOINT": host, "AWS_HTTPS": "NO", "AWS_VIRTUAL_HOSTING": "FALSE"}
    google = {
        "GOOGLE_SKIP_SIGNATURE": "true",
        "GOOGLE_BASE_URL": f"http://{host}",
        "CPL_GS_ENDPOINT": f"http://{host}/",
    }
    return keys | gdal | google | {"AWS_ENDPOINT_URL": f"http://{host}", "AWS_EC2_METADATA_DISABLED": "true"}


class RangeServer(ThreadingHTTPServer):
    """`sent` counts bytes. With a `signature`, only URLs that end in it are served. It dies after `lifetime` bytes.

    `only` is the one path that the signature opens.
    """

    request_queue_size = 128

    def __init__(self, folder, handler=None):
        super().__init__(("127.0.0.1", 0), handler or _Handler)
        self.authorizations, self.only = set(), None
        self.folder, self.url = folder, f"http://127.0.0.1:{self.server_port}"
        self.sent, self.delay, self.busy_share, self.signature, self.has_ranges = 0, 0.0, 0.0, None, True
        self.lifetime, self.chance, self.lock = float("inf"), random.Random(0), threading.Lock()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)

    def handle_error(self, request, address):
        """A client may hang up."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        server, (name, _, query) = self.server, self.path.partition("?")
        path = server.folder / unquote(name).lstrip("/")
        time.sleep(server.delay)
        server.authorizations.add(self.headers["Authorization"])
        if server.sent >= server.lifetime:
            self.close_connection = True
        elif server.chance.random() < server.busy_share:
            self.answer(503)
        elif server.signature and (query != server.signature or server.only not in (None, name)):
            self.answer(403)
        elif not path.is_file():
            self.answer(404)
        else:
            self.send_file(path)

    def send_file(self, path):
        status = path.stat()
        headers = {"ETag": f'"{status.st_mtime_ns}"', "Last-Modified": formatdate(status.st_mtime, usegmt=True)}
        if self.headers.get("If-Match", headers["ETag"]) != headers["ETag"]:
            self.answer(412)
            return
        start, end, is_range = 0, status.st_size, self.server.has_ranges and "Range" in self.headers
        if is_range:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            start, end = first, min(last + 1, end)
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{status.st_size}"
        self.answer(416 if start >= end and is_range else 206 if is_range else 200, headers, end - start)
        with self.server.lock:
            if self.server.sent + end - start > self.server.lifetime:
                end, self.close_connection = start + max(int(self.server.lifetime) - self.server.sent, 0), True
            self.server.sent += end - start
        with path.open("rb") as file:
            self.connection.sendfile(file, start, end - start) if end > start else None

    def answer(self, status, headers=None, length=0):
        self.send_response(status)
        for name, value in ((headers or {}) | {"Content-Length": length}).items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        """Quietly."""


class EarthdataServer(RangeServer):
    """As NASA's archives are described: a token leads to a signed URL on the `store`, and none to the login."""

    def __init__(self, store, token, login):
        self.store, self.token, self.login = store, token, login
        super().__init__(None, _EarthdataHandler)


class _EarthdataHandler(_Handler):
    def do_GET(self):
        if self.headers["Authorization"] == f"Bearer {self.server.token}":
            self.answer(303, {"Location": f"{self.server.store.url}{self.path}?{self.server.store.signature}"})
        else:
            self.answer(302, {"Location": f"{self.server.url}/login/oauth"})

    def do_POST(self):
        if self.headers["Authorization"] != f"Basic {b64encode(self.server.login.encode()).decode()}":
            self.answer(401)
            return
        body = f'{{"access_token": "{self.server.token}"}}'.encode()
        self.answer(200, length=len(body))
        self.wfile.write(body)
