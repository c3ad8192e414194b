"""A web server on this machine, so that no test of a download reaches an outside host."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.removeprefix("/")
        self.server.requested.append(name)
        self.server.logins.append(self.headers["Authorization"])
        if self.server.errors:
            self.send_error(self.server.errors.pop(0))
            return
        if name not in self.server.files:
            self.send_error(404)
            return
        content = self.server.files[name]
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if self.server.hangs_up else content)

    def log_message(self, *arguments):
        """Keep the requests out of the tests' output."""


class FileServer(HTTPServer):
    """Serve `files`, a mapping from names to bytes.

    The first requests get the HTTP statuses in `errors`. With `hangs_up`, each file stops halfway.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.files = {}
        self.errors = []
        self.hangs_up = False
        self.requested = []
        self.logins = []
        self.url = f"http://127.0.0.1:{self.server_port}"


@contextlib.contextmanager
def downloads_from_loopback(monkeypatch, cache):
    """Point dynrd's downloads at a new server with no files, and at the folder `cache`."""
    with FileServer() as server:
        monkeypatch.setenv("DYNRD_DATA_URL", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
        monkeypatch.setattr("pooch.os_cache", lambda project: cache / project)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
