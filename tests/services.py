"""A STAC catalogue with its token service and files, an S3 bucket, Overpass and Overture, on loopback.

They run in a process of their own, since GDAL can hold the interpreter while it waits for an answer. The
folder that is served holds `items.json`, `overpass.json` and `faults.json`, and gets `requests.log`.

The keys of `faults.json`:
- `rules`: each fails the requests whose path matches `path` and whose range starts in `bytes`, `times` times
  after `after` good ones. `how` is a status (with `headers` and `body`), or one of `BREAKS`.
- `random`: fails a `share` of all requests, in ways that depend only on `seed`, the request and its repeats.
- `token_life`: how many requests a token serves. `token_expiry`: when it says that it expires.
- `overpass`: keys to add to its answer. `no_ranges`: files are sent whole. `latency`: seconds.
- `gather`: requests for files are held until so many have been under way at once.
"""

import json
import random
import re
import socket
import ssl
import sys
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

PAGE = 5
CONFORMS = [f"https://api.stacspec.org/v1.0.0/{part}" for part in ("core", "item-search")]
BREAKS = ("cut", "reset", "page", "shifted", "silence")


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder, self.lock, self.gathered = folder, threading.Lock(), threading.Event()
        self.seen, self.uses, self.under_way = Counter(), [], 0

    def handle_error(self, *request):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(*request)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.route = urlsplit(self.path).path
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.faults = self.stored("faults")
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        self.range = (int(wanted[1]), int(wanted[2])) if wanted else None
        with self.server.lock:
            self.server.under_way += 1
            self.at_once, self.fault = self.server.under_way, self.chosen_fault()
        time.sleep(self.faults.get("latency", 0))
        how = self.fault.get("how")
        if isinstance(how, int):
            return self.answer(self.fault.get("body", "{}").encode(), how, self.fault.get("headers"))
        if how == "page":
            return self.answer(b"<html>Please log in</html>", 200, {"Content-Type": "text/html"})
        return self.serve()

    do_POST = do_HEAD = do_GET

    def stored(self, name):
        return json.loads((self.server.folder / f"{name}.json").read_text())

    def chosen_fault(self):
        seen = self.server.seen
        for rule in self.faults.get("rules", []):
            low, high = rule.get("bytes", (0, 1e18))
            if re.search(rule["path"], self.route) and low <= (self.range or [0])[0] < high:
                seen[key := json.dumps(rule)] += 1
                if 0 < seen[key] - rule.get("after", 0) <= rule.get("times", 1e9):
                    return rule
        if chance := self.faults.get("random"):
            seen[key := f"{chance} {self.route} {self.range}"] += 1
            draw = random.Random(f"{key} {seen[key]}")
            if draw.random() < chance["share"]:
                return {"how": draw.choice([429, 500, 502, 503, 504, *BREAKS[:-1]])}
        return {}

    def serve(self):
        route, root = self.route, f"http://{self.headers['Host']}"
        if route.startswith(("/files/", "/bucket/")):
            return self.file()
        if route.startswith("/overture/"):
            return self.file()
        if route.startswith("/token/"):
            self.server.uses.append(0)
            expiry = self.faults.get("token_expiry", "2100-01-01T00:00:00Z")
            return self.json({"token": f"sig={len(self.server.uses) - 1}", "msft:expiry": expiry})
        if route.endswith("/interpreter"):
            return self.json(self.stored("overpass") | self.faults.get("overpass", {}))
        if "/collections" in route:
            names = sorted({item["collection"] for item in self.stored("items")})
            if route.endswith("/collections"):
                return self.json({"collections": [{"id": name} for name in names], "links": []})
            return self.answer(b"{}", 200 if route.split("/")[-1] in names else 404)
        search = {"rel": "search", "href": f"{root}/search", "type": "application/geo+json", "method": "POST"}
        if route == "/search":
            return self.search(json.loads(self.body), search)
        landing = {"type": "Catalog", "id": "test", "stac_version": "1.0.0", "description": "A test"}
        return self.json({**landing, "conformsTo": CONFORMS, "links": [search]})

    def search(self, query, link):
        """As on Earth Search, the last page that has items still links on, to an empty one."""
        first, last = (moment[:10] for moment in query["datetime"].split("/"))
        items = [
            item
            for item in self.stored("items")
            if item["collection"] in query["collections"]
            and first <= (item["properties"]["datetime"] or item["properties"]["start_datetime"])[:10] <= last
        ]
        page = items[(start := query.get("next", 0)) : start + PAGE]
        onward = {**link, "rel": "next", "merge": False, "body": {**query, "next": start + PAGE}}
        return self.json({"type": "FeatureCollection", "features": page, "links": [onward] if page else []})

    def may_read(self):
        if self.route.startswith("/overture/"):
            return True
        if self.route.startswith("/bucket/"):
            return self.headers.get("x-amz-request-payer") == "requester"
        signature, uses = int(parse_qs(urlsplit(self.path).query).get("sig", [-1])[0]), self.server.uses
        if signature < 0 or uses[signature] >= self.faults.get("token_life", 1e9):
            return False
        uses[signature] += 1
        return True

    def file(self):
        if self.faults.get("login") and "Cookie" not in self.headers:
            return self.answer(b"", 302, {"Set-Cookie": "user=1", "Location": self.path})
        if not self.may_read() or (self.command == "HEAD" and self.faults.get("no_head")):
            return self.answer(b"", 403)
        if "gather" in self.faults:
            if self.at_once < self.faults["gather"]:
                self.server.gathered.wait(10)
            self.server.gathered.set()
        path = self.server.folder / self.route.split("/", 2)[2]
        if not path.is_file():
            return self.answer(b"", 404)
        size = path.stat().st_size
        if self.command == "HEAD":
            return self.answer(b"", 200, {"Content-Length": size})
        if not self.range or self.faults.get("no_ranges"):
            return self.answer(path.read_bytes())
        start, end = self.range[0] + (self.fault.get("how") == "shifted"), min(self.range[1], size - 1)
        with path.open("rb") as file:
            file.seek(start)
            content = file.read(end + 1 - start)
        return self.answer(content, 206, {"Content-Range": f"bytes {start}-{end}/{size}"})

    def json(self, content):
        return self.answer(json.dumps(content).encode(), 200, {"Content-Type": "application/json"})

    def answer(self, content, status=200, headers=None):
        how, sent = self.fault.get("how"), content * (self.command != "HEAD")
        entry = {
            "path": self.route,
            "status": status,
            "size": len(sent),
            "fault": how,
            "body": self.body,
            "agent": self.headers.get("User-Agent"),
            "at_once": self.at_once,
            "time": time.monotonic(),
        }
        with self.server.lock, (self.server.folder / "requests.log").open("a") as log:
            self.server.under_way -= 1
            log.write(json.dumps(entry) + "\n")
        if how == "silence":
            self.rfile.read()  # until the client gives up
        elif how != "reset":
            self.send_response(status)
            usual = {"Content-Length": len(content), "Accept-Ranges": "bytes"}
            for name, value in (usual | (headers or {})).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(sent[: -self.fault.get("lost", len(sent) // 2 + 1)] if how == "cut" else sent)
        if how in ("silence", "reset", "cut"):
            self.close_connection = True
            self.connection.shutdown(socket.SHUT_WR)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = Server(Path(sys.argv[1]))
    if len(sys.argv) > 2:  # a file with a key and its certificate
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(sys.argv[2])
        server.socket = context.wrap_socket(server.socket, server_side=True)
    print(server.server_port, flush=True)
    server.serve_forever()
