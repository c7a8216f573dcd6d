"""A STAC catalogue with its token service and files, and an Overpass server, on loopback.

They run in a process of their own, since GDAL can hold the interpreter while it waits for an answer. The
folder that is served holds `items.json`, `overpass.json` and `faults.json`, and gets `requests.log`.
"""

import json
import re
import sys
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

PAGE = 5
CONFORMS = [f"https://api.stacspec.org/v1.0.0/{part}" for part in ("core", "item-search")]


class Handler(BaseHTTPRequestHandler):
    folder: Path
    failed: Counter
    uses: list  # of each token that was issued

    def do_GET(self):
        path = urlsplit(self.path).path
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.faults = json.loads((self.folder / "faults.json").read_text())
        for pattern, (status, times) in self.faults.get("statuses", {}).items():
            if re.search(pattern, path) and self.failed[pattern] < times:
                self.failed[pattern] += 1
                return self.answer(b"{}", status)
        if path.startswith("/files/"):
            return self.file(path)
        if path.startswith("/token/"):
            self.uses.append(0)
            return self.json({"token": f"sig={len(self.uses) - 1}", "msft:expiry": "2100-01-01T00:00:00Z"})
        if path.endswith("/interpreter"):
            return self.json(
                json.loads((self.folder / "overpass.json").read_text()) | self.faults.get("overpass", {})
            )
        root = f"http://{self.headers['Host']}"
        search = {"rel": "search", "href": f"{root}/search", "type": "application/geo+json", "method": "POST"}
        if path == "/search":
            return self.search(json.loads(body), search)
        landing = {"type": "Catalog", "id": "test", "stac_version": "1.0.0", "description": "A test"}
        return self.json({**landing, "conformsTo": CONFORMS, "links": [search]})

    do_POST = do_HEAD = do_GET

    def search(self, query, link):
        """As on Earth Search, the last page that has items still links on, to an empty one."""
        first, last = (moment[:10] for moment in query["datetime"].split("/"))
        items = [
            item
            for item in json.loads((self.folder / "items.json").read_text())
            if item["collection"] in query["collections"]
            and first <= (item["properties"]["datetime"] or item["properties"]["start_datetime"])[:10] <= last
        ]
        page = items[(start := query.get("next", 0)) : start + PAGE]
        onward = {**link, "rel": "next", "merge": False, "body": {**query, "next": start + PAGE}}
        return self.json({"type": "FeatureCollection", "features": page, "links": [onward] if page else []})

    def file(self, path):
        signature = int(parse_qs(urlsplit(self.path).query).get("sig", [-1])[0])
        if signature < 0 or self.uses[signature] >= self.faults.get("token_life", 1e9):
            return self.answer(b"", 403)
        self.uses[signature] += 1
        content = (self.folder / path.removeprefix("/files/")).read_bytes()
        if not (wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            return self.answer(content)
        start, end = int(wanted[1]), min(int(wanted[2]), len(content) - 1)
        return self.answer(
            content[start : end + 1], 206, {"Content-Range": f"bytes {start}-{end}/{len(content)}"}
        )

    def json(self, content):
        return self.answer(json.dumps(content).encode(), 200, {"Content-Type": "application/json"})

    def answer(self, content, status=200, headers=None):
        sent = content * (self.command != "HEAD")
        with (self.folder / "requests.log").open("a") as log:
            log.write(f"{urlsplit(self.path).path} {status} {len(sent)}\n")
        self.send_response(status)
        for name, value in {
            "Content-Length": len(content),
            "Accept-Ranges": "bytes",
            **(headers or {}),
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(sent)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    Handler.folder, Handler.failed, Handler.uses = Path(sys.argv[1]), Counter(), []
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
