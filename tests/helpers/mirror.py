"""A mirror of the examples' data on loopback. As a script, it runs a command that may use it."""

import contextlib
import gzip
import http.server
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from nptf_rs.examples import downloads
from nptf_rs.examples.catalog import EXAMPLES

HEADERS = {}


def published_files(shared):
    """By the path of each one's address."""
    listed = json.loads(Path(shared, "sources.json").read_bytes()).items()
    ours = {own["url"]: Path(shared, name) for name, own in listed if "url" in own}
    files = {}
    for example in EXAMPLES.values():
        for name, source in downloads.files_of(example.data.name).items():
            path = Path(shared, example.data.name, name)
            path = path if path.parent.is_dir() else ours[source["url"]]
            is_packed = path.name == f"{name}.gz"
            content = gzip.decompress(path.read_bytes()) if is_packed else path
            files[urlsplit(source["url"]).path] = content
    return files


@contextlib.contextmanager
def serving(files):
    """Its address, and the paths asked for.

    A file is a path, bytes, bytes and a length, a status, or an iterator of such answers.
    """
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            content = files.get(self.path) or 404
            content = next(content) if isinstance(content, Iterator) else content
            if isinstance(content, int):
                self.send_error(content)
                return
            content = content.read_bytes() if isinstance(content, Path) else content
            content, length = content if isinstance(content, tuple) else (content, len(content))
            self.send_response(200)
            for key, value in {"Content-Length": str(length), **HEADERS}.items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()


def variables(address, cache):
    return {downloads.MIRROR: address, downloads.CACHE: str(cache), "no_proxy": "127.0.0.1"}


if __name__ == "__main__":
    with serving(published_files(sys.argv[1])) as (address, _):
        sys.exit(subprocess.call(sys.argv[2:], env=os.environ | variables(address, "cache")))
